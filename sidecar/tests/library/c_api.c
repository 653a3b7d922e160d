/* Uses every function of farmem_sidecar.h against the server named by the argument. */
#include <farmem_sidecar.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                  \
    do {                                                                                  \
        if (!(condition)) {                                                               \
            fprintf(stderr, "line %d: %s\n%s\n", __LINE__, #condition, farmem_far_error()); \
            exit(1);                                                                      \
        }                                                                                 \
    } while (0)

/* A protocol in which each byte asks for the item of that name. */
static int parse_bytes(void *state, const void *bytes, size_t size, farmem_found found,
                       void *context) {
    (void)state;
    for (size_t i = 0; i < size; i++) found(context, (const char *)bytes + i, 1, FARMEM_KEY_READ);
    return 0;
}

static void use_memory(farmem_far *far, farmem_address place) {
    char buffer[4] = "xxx";
    farmem_request *writing, *reading;
    CHECK(farmem_far_write(far, place, "ab", 2, &writing) == 0);
    CHECK(farmem_far_read(far, place, buffer, 3, &reading) == 0);
    CHECK(farmem_far_flush(far) == 0);
    int state;
    while ((state = farmem_far_poll(far, reading)) == 0) continue;
    CHECK(state == 1 && strcmp(buffer, "ab") == 0);
    CHECK(farmem_far_wait(far, writing) == 0);
    CHECK(farmem_far_read(far, place, buffer, 1 << 20, &reading) == -1);
    CHECK(strstr(farmem_far_error(), "overrun"));
}

static void use_items(farmem_far *far, farmem_address place, const char *request) {
    char buffer[8] = "";
    farmem_request *reading;
    farmem_consumer *zone = farmem_consumer_open(far);
    CHECK(farmem_far_write_item(far, "k", 1, place, "value", 5, NULL) == 0);
    CHECK(farmem_check_and_return(zone, "k", 1, buffer, sizeof buffer) == -1);
    CHECK(farmem_far_read_item(far, "k", 1, place, buffer, 2, &reading) == 0);
    CHECK(farmem_far_wait(far, reading) == 0 && strcmp(buffer, "va") == 0);
    CHECK(farmem_far_fetch_item(far, "k", 1, place, buffer, 3) == 0 && strcmp(buffer, "val") == 0);
    farmem_far_drop_item(far, "k", 1);

    uint64_t mark = farmem_far_mirror(far, 1, request, strlen(request));
    CHECK(farmem_far_wait_prefetched(far, mark, 60000000) == 1);
    CHECK(farmem_check_and_return(zone, "k", 1, NULL, 0) == 5);
    CHECK(farmem_check_and_return(zone, "k", 1, buffer, sizeof buffer) == 5);
    CHECK(strcmp(buffer, "value") == 0);
    farmem_far_forget_item(far, "k", 1);
    CHECK(farmem_check_and_return(zone, "k", 1, buffer, sizeof buffer) == -1);
    farmem_far_close_connection(far, 1);
    farmem_consumer_close(zone);
}

static void run(const char *server, const farmem_parser *parser, unsigned flags,
                const char *request) {
    farmem_far *far = farmem_far_connect(server, NULL, parser, 0, flags);
    CHECK(far && (farmem_far_sidecar_pid(far) > 0) == (parser != NULL));
    farmem_address place = {0, 4095};
    CHECK(farmem_far_allocate(far, 8192, &place.region) == 0);
    use_memory(far, place);
    if (parser) use_items(far, place, request);
    CHECK(farmem_far_deallocate(far, place.region) == 0);
    farmem_far_disconnect(far);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    const farmem_parser own = {NULL, parse_bytes, NULL};
    run(argv[1], NULL, 0, NULL);
    run(argv[1], &own, 0, "k");
    run(NULL, farmem_parser_resp(), 0, "GET k\r\n");
    run(argv[1], farmem_parser_memcached(), FARMEM_PREFETCH_DELETES, "delete k\r\n");
    CHECK(!farmem_far_connect(NULL, NULL, &own, 1, 0) && strstr(farmem_far_error(), "4 KiB"));
    puts("ok");
    return 0;
}
