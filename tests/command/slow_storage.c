/* Preloaded into the command, this makes reads of files slow, and logs who reads and writes what.
 *
 * Each line of the file $LOG is an event: "write DEVICE:INODE PATH", "advise ADVICE PATH", or "overlap PATH".
 *
 * The last says that a reader thread's read of PATH and a write were both under way. That is not left to chance: a
 * write waits a while for such a read, and such a read for a write.
 * With $NO_WAITS, neither waits for the other. With $MEMINFO, that file stands in for /proc/meminfo. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

/* A wait ends after this many naps, since a sort's first reads and last writes have no partner. */
enum { NAPS = 200, NAP_MICROSECONDS = 1000 };

/* The second is for the input and for the runs. The merge has begun once a run has been read. */
static atomic_int writing, has_overlapped[2], is_merging;

static void note(const char *event, const char *detail, int file) {
    char link[64], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0) abort();
    FILE *log = fopen(getenv("LOG"), "a");
    fprintf(log, "%s %s%s\n", event, detail, path);
    fclose(log);
}

static int is_reader(void) {
    char name[16] = "";
    prctl(PR_GET_NAME, name);
    return strncmp(name, "numasort-read", 13) == 0;
}

ssize_t pread64(int file, void *bytes, size_t len, off64_t offset) {
    ssize_t (*real)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    struct stat about;
    fstat(file, &about);
    int is_run = about.st_nlink == 0;
    usleep(NAP_MICROSECONDS);
    is_merging |= is_run;
    if (!getenv("NO_WAITS") && is_reader() && !has_overlapped[is_run]) {
        for (int naps = 0; naps < NAPS && !writing; naps++) usleep(NAP_MICROSECONDS);
        if (writing && !atomic_exchange(&has_overlapped[is_run], 1)) note("overlap", "", file);
    }
    return real(file, bytes, len, offset);
}

ssize_t pwrite64(int file, const void *bytes, size_t len, off64_t offset) {
    ssize_t (*real)(int, const void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pwrite64");
    if (getenv("NO_WAITS")) return real(file, bytes, len, offset);
    struct stat about;
    fstat(file, &about);
    char identity[64];
    snprintf(identity, sizeof identity, "%lu:%lu ", (unsigned long)about.st_dev, (unsigned long)about.st_ino);
    note("write", identity, file);
    writing++;
    for (int naps = 0; naps < NAPS && !has_overlapped[is_merging]; naps++) usleep(NAP_MICROSECONDS);
    writing--;
    return real(file, bytes, len, offset);
}

int open64(const char *path, int flags, ...) {
    int (*real)(const char *, int, ...) = dlsym(RTLD_NEXT, "open64");
    va_list more;
    va_start(more, flags);
    mode_t mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(more, mode_t) : 0;
    va_end(more);
    return real(getenv("MEMINFO") && strcmp(path, "/proc/meminfo") == 0 ? getenv("MEMINFO") : path, flags, mode);
}

int posix_fadvise(int file, off_t offset, off_t len, int advice) {
    int (*real)(int, off_t, off_t, int) = dlsym(RTLD_NEXT, "posix_fadvise");
    note("advise", advice == POSIX_FADV_WILLNEED ? "soon " : advice == POSIX_FADV_DONTNEED ? "done " : "other ", file);
    return real(file, offset, len, advice);
}
