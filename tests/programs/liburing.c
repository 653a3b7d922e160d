/* liburing makes its system calls inline, where farmem cannot see them. */
#include "cases.h"
#include <liburing.h>
#include <netinet/in.h>

/* The socket refers to the frames without pinning them, for as long as its peer has no room. */
CASE(pages_sent_without_copying_are_not_recycled) {
    struct io_uring ring;
    struct io_uring_cqe *done;
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    if (io_uring_queue_init(4, &ring, 0) != 0) unsupported("no io_uring");
    int listener = socket(AF_INET, SOCK_STREAM, 0), sender = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(bind(listener, (void *)&address, sizeof address) == 0 && listen(listener, 1) == 0);
    CHECK(getsockname(listener, (void *)&address, &(socklen_t){sizeof address}) == 0);
    CHECK(connect(sender, (void *)&address, sizeof address) == 0);
    int receiver = accept(listener, NULL, NULL);

    char *source = map_far(MIB, 1), *other = map_far(8 * MIB, 2), *copy = map(MIB);
    io_uring_prep_send_zc(io_uring_get_sqe(&ring), sender, source, MIB, 0, 0);
    CHECK(io_uring_submit(&ring) == 1 && io_uring_wait_cqe(&ring, &done) == 0 && done->res > 0);
    for (int round = 0; round < 2; round++) CHECK(holds(other, 8 * MIB, 2)), press();
    CHECK(recv(receiver, copy, done->res, MSG_WAITALL) == done->res && holds(copy, done->res & -8, 1));
}
