/* Far memory for servers, prefetched from requests that have not run yet.
 * C11 and C++17. Link with -lfarmem_sidecar. docs/sidecar.md is the manual.
 *
 * Any thread may call any function. A request or a consumer is used by one thread at a time.
 * A function that fails returns -1 or NULL, and farmem_far_error() says why. */
#ifndef FARMEM_SIDECAR_H
#define FARMEM_SIDECAR_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct farmem_far farmem_far;
typedef struct farmem_request farmem_request;
typedef struct farmem_consumer farmem_consumer;

typedef struct {
    uint64_t region;
    uint64_t offset;
} farmem_address;

/* The cause and the fix of this thread's last failure. Valid until its next. */
const char *farmem_far_error(void);

/* ---- Request Parsers ---- */

enum { FARMEM_KEY_READ = 0, FARMEM_KEY_WRITE = 1, FARMEM_KEY_DELETE = 2 };
typedef void (*farmem_found)(void *context, const void *key, size_t key_size, int operation);

/* Runs in the sidecar. `open` makes the state of one connection and `close` frees it; either may
 * be NULL. `parse` gets the next bytes of the stream, which may begin and end anywhere in a
 * request. It calls `found` for each key, in order, and returns 0, or else prefetching stops for
 * the connection. */
typedef struct {
    void *(*open)(void);
    int (*parse)(void *state, const void *bytes, size_t size, farmem_found found, void *context);
    void (*close)(void *state);
} farmem_parser;

const farmem_parser *farmem_parser_resp(void);
const farmem_parser *farmem_parser_memcached(void);

/* ---- Connecting ---- */

enum { FARMEM_PREFETCH_DELETES = 1 };

/* `server` is a URL, or NULL for the embedded store. `key_file` may be NULL. With a `parser` it
 * forks a sidecar, so call it before starting threads. `zone_size` is that of the Loading Zone,
 * or 0 for 16 MiB. `flags` is 0 or FARMEM_PREFETCH_DELETES. */
farmem_far *farmem_far_connect(const char *server, const char *key_file,
                               const farmem_parser *parser, size_t zone_size, unsigned flags);
/* Ends the sidecar, and frees every region. */
void farmem_far_disconnect(farmem_far *far);
/* The sidecar's process, or 0 if there is none any more. */
int farmem_far_sidecar_pid(farmem_far *far);

/* ---- The memory API. Requests take effect in the order of their calls. ---- */

int farmem_far_allocate(farmem_far *far, uint64_t size, uint64_t *region);
int farmem_far_deallocate(farmem_far *far, uint64_t region);

/* `buffer` is filled by the call of farmem_far_poll or farmem_far_wait that ends the request. */
int farmem_far_read(farmem_far *far, farmem_address address, void *buffer, size_t size,
                    farmem_request **request);
/* Copies `data` at once. `request` may be NULL. */
int farmem_far_write(farmem_far *far, farmem_address address, const void *data, size_t size,
                     farmem_request **request);
/* Returns 0 while the request is under way. Otherwise frees it, and returns 1 or -1. */
int farmem_far_poll(farmem_far *far, farmem_request *request);
/* Waits for the request, frees it, and returns 0 or -1. */
int farmem_far_wait(farmem_far *far, farmem_request *request);
/* Sends the requests and mirrored bytes so far on their way, as polling and waiting do. */
int farmem_far_flush(farmem_far *far);

/* ---- Items ---- */

/* The key leaves the cache, and is prefetched from `address` from now on. */
int farmem_far_write_item(farmem_far *far, const void *key, size_t key_size,
                          farmem_address address, const void *value, size_t size,
                          farmem_request **request);
/* The key enters the cache by the ordinary miss path. */
int farmem_far_read_item(farmem_far *far, const void *key, size_t key_size,
                         farmem_address address, void *buffer, size_t size,
                         farmem_request **request);
/* The same, but it waits. For a miss that has nothing to be batched with: it spares the sidecar. */
int farmem_far_fetch_item(farmem_far *far, const void *key, size_t key_size,
                          farmem_address address, void *buffer, size_t size);
/* The key was changed in the cache or deleted: its far copy is never returned again. */
void farmem_far_forget_item(farmem_far *far, const void *key, size_t key_size);
/* The key has left the cache unchanged. */
void farmem_far_drop_item(farmem_far *far, const void *key, size_t key_size);

/* ---- Prefetching ---- */

/* Shows the sidecar the next bytes that a connection has received, and returns a mark. */
uint64_t farmem_far_mirror(farmem_far *far, uint64_t connection, const void *bytes, size_t size);
void farmem_far_close_connection(farmem_far *far, uint64_t connection);
/* Returns 1 once everything for the bytes up to `mark` is prefetched, or 0 after the timeout. */
int farmem_far_wait_prefetched(farmem_far *far, uint64_t mark, uint64_t timeout_us);

farmem_consumer *farmem_consumer_open(farmem_far *far);
void farmem_consumer_close(farmem_consumer *consumer);
/* Returns the size of the prefetched value of `key`, and copies it if `capacity` is enough.
 * Returns -1 if there is none; `buffer` may have been written to. Never waits. */
ptrdiff_t farmem_check_and_return(farmem_consumer *consumer, const void *key, size_t key_size,
                                  void *buffer, size_t capacity);

#ifdef __cplusplus
}
#endif
#endif
