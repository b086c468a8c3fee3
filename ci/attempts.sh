# Sourced by the test scripts, so that one failing check does not hide those after it.

failures=()

# attempt COMMAND...: runs a program or a function in a subshell. If it fails, notes that and goes on.
# A function stops at its first failing command, and also fails if one of its own attempts did.
#
# Never call this, or a function that calls it, under `if`, `!`, `&&` or `||`: bash ignores `set -e` in all that runs there.
attempt() {
    local status
    set +e
    (
        set -e
        failures=()
        "$@"
        report_failures
    )
    status=$?
    set -e
    [ "$status" -eq 0 ] || failures+=("$*")
}

# Lists the attempts that failed, and fails if there are any.
report_failures() {
    [ ${#failures[@]} -eq 0 ] && return
    printf -- '--- failed: %s\n' "${failures[@]}" >&2
    return 1
}
