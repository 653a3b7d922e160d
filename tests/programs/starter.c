/* Starts a program in one of the ways that libc offers, and ends with its status, or 100 plus errno.
 *
 *     starter WAY DIRECTORY NAME        DIRECTORY is in PATH; with no arguments it lists the ways
 *
 * The program gets the arguments 1 to 7, which do not all fit in registers. */
#include "check.h"
#include <spawn.h>

#define NUMBERS "1", "2", "3", "4", "5", "6", "7"
#define WAY(name, ...)                                                                             \
    if (argc < 4) puts(#name);                                                                     \
    else if (strcmp(argv[1], #name) == 0) return __VA_ARGS__

static int failed(long result) { return result == -1 ? 100 + errno : 1; }

static int spawned(int error, const pid_t *child) { return error ? 100 + error : WEXITSTATUS(wait_for(*child)); }

static int after_vfork(const char *path, char **arguments) {
    pid_t child = vfork();
    if (child == 0) _exit(failed(execv(path, arguments)));
    return WEXITSTATUS(wait_for(child));
}

int main(int argc, char **argv) {
    char *directory = argc < 4 ? "" : argv[2], *name = argc < 4 ? "" : argv[3], *path, *command;
    CHECK(asprintf(&path, "%s/%s", directory, name) > 0 && asprintf(&command, "%s 1 2 3 4 5 6 7", name) > 0);
    char *arguments[] = {name, NUMBERS, NULL};
    pid_t child;
    press();
    WAY(execl, failed(execl(path, name, NUMBERS, NULL)));
    WAY(execle, failed(execle(path, name, NUMBERS, NULL, environ)));
    WAY(execlp, failed(execlp(name, name, NUMBERS, NULL)));
    WAY(execv, failed(execv(path, arguments)));
    WAY(execve, failed(execve(path, arguments, environ)));
    WAY(execvp, failed(execvp(name, arguments)));
    WAY(execvpe, failed(execvpe(name, arguments, environ)));
    WAY(execveat, failed(execveat(open(directory, O_PATH), name, arguments, environ, 0)));
    WAY(fexecve, failed(fexecve(open(path, O_PATH), arguments, environ)));
    WAY(SYS_execve, failed(syscall(SYS_execve, path, arguments, environ)));
    WAY(SYS_execveat, failed(syscall(SYS_execveat, AT_FDCWD, path, arguments, environ, 0)));
    WAY(vfork, after_vfork(path, arguments));
    WAY(posix_spawn, spawned(posix_spawn(&child, path, NULL, NULL, arguments, environ), &child));
    WAY(posix_spawnp, spawned(posix_spawnp(&child, name, NULL, NULL, arguments, environ), &child));
    WAY(system, WEXITSTATUS(system(command)));
    WAY(popen, WEXITSTATUS(pclose(popen(command, "r"))));
    return argc >= 4;
}
