# Sourced by the scripts that boot guests. They set `work` to a folder for the kernel and the file system.

# Debian's kernel, as $work/vmlinuz.
fetch_kernel() {
    [ "$(uname -m)" = x86_64 ] || { echo "The guests need an x86-64 host." >&2; return 1; }
    need_packages qemu-system-x86 busybox-static cpio numactl
    mkdir -p "$work"
    [ -f "$work/vmlinuz" ] && return
    as_root apt-get -qq update
    local image
    image=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ { print $2; exit }')
    (cd "$work" && apt-get -qq download "$image" && dpkg-deb --fsys-tarfile "$image"_*.deb | tar -xO --wildcards './boot/vmlinuz-*' >kernel && mv kernel vmlinuz && rm ./*.deb)
}

# make_root ROOT NAME=PROGRAM...: a file system with busybox, numactl and these programs in /bin.
make_root() {
    local root=$1 program
    shift
    rm -rf "$root"
    mkdir -p "$root"/{bin,usr/bin,proc,sys,tmp,dev}
    cp /bin/busybox "$root/bin/"
    for program in "numactl=$(command -v numactl)" "$@"; do
        strip -o "$root/bin/${program%%=*}" "${program#*=}"
        ldd "${program#*=}" | grep -o '[[:space:]]/[^ ]*' | xargs cp --dereference --parents --target-directory "$root"
    done
}

# pack ROOT: makes ROOT.cpio of it.
pack() {
    (cd "$1" && find . | cpio --quiet -o -H newc) >"$1.cpio"
}

# boot ROOT VARIABLES SHAPES [QEMU OPTION]...: runs ROOT's init, and prints what that does.
# SHAPES has CPUS:MEGABYTES for each node. The nodes lie on a line, so their distances differ.
boot() {
    local root=$1 variables=$2 shapes=$3 options=("${@:4}") cpus=0 megabytes=0 node=0 shape from to
    for shape in $shapes; do
        local spec=node,nodeid=$node count=${shape%:*} size=${shape#*:}
        ((count == 0)) || spec+=,cpus=$cpus-$((cpus + count - 1))
        ((size == 0)) || { spec+=,memdev=m$node; options+=(-object "memory-backend-ram,id=m$node,size=${size}M"); }
        options+=(-numa "$spec")
        cpus=$((cpus + count)) megabytes=$((megabytes + size)) node=$((node + 1))
    done
    for ((from = 0; from < node; from++)); do
        for ((to = from + 1; to < node; to++)); do
            options+=(-numa "dist,src=$from,dst=$to,val=$((${FIRST_HOP:-20} + 8 * (to - from - 1)))")
        done
    done
    timeout "${GUEST_SECONDS:-400}" qemu-system-x86_64 -accel tcg -cpu max -nic none -display none -serial stdio -monitor none \
        -no-reboot -smp "$cpus,sockets=$cpus" -m "$megabytes" "${options[@]}" -kernel "$work/vmlinuz" -initrd "$root.cpio" \
        -append "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off numa_balancing=disable nosoftlockup $variables" \
        </dev/null | tr -d '\r'
}
