/* shared_heap KIND MIB: four children fill shared memory of one kind, and their parent checks it.
 * A command in the variable THEN runs once the memory is mapped. */
#include "check.h"
#include <sys/shm.h>

enum { CHILDREN = 4 };

static char *make(const char *kind, size_t bytes) {
    /* As PostgreSQL does, it tries huge pages first. No machine has any of this size. */
    CHECK(mmap(NULL, bytes, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_HUGETLB | 23 << MAP_HUGE_SHIFT, -1, 0) == MAP_FAILED);
    if (strcmp(kind, "anonymous") == 0) return mmap(NULL, bytes, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (strcmp(kind, "system_v") == 0) {
        int id = shmget(IPC_PRIVATE, bytes, 0600);
        char *memory = shmat(id, NULL, 0);
        CHECK(shmctl(id, IPC_RMID, NULL) == 0);
        return memory;
    }
    int file = strcmp(kind, "dev_shm") == 0 ? open("/dev/shm", O_TMPFILE | O_RDWR, 0600)
                                            : memfd_create("heap", strcmp(kind, "sealable") == 0 ? MFD_ALLOW_SEALING : 0);
    CHECK(file >= 0 && ftruncate(file, bytes) == 0);
    return mmap(NULL, bytes, READ_WRITE, MAP_SHARED, file, 0);
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    size_t part = atol(argv[2]) * MIB / CHILDREN;
    char *heap = make(argv[1], CHILDREN * part);
    CHECK(heap != MAP_FAILED);
    if (getenv("THEN")) CHECK(system(getenv("THEN")) != -1);
    pid_t children[CHILDREN];
    for (int index = 0; index < CHILDREN; index++) children[index] = IN_CHILD(fill(heap + index * part, part, index + 1));
    for (int index = 0; index < CHILDREN; index++) CHECK_SUCCEEDS(children[index]);
    for (int index = 0; index < CHILDREN; index++) CHECK(holds(heap + index * part, part, index + 1));
    puts("ok");
}
