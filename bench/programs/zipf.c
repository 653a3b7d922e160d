/* zipf PORT KEYS REQUESTS: the load of Eden's Figure 7, for a memcached server on 127.0.0.1.
 *
 * Stores KEYS values of 512 bytes. Then reads them under Zipf(1.0) from 64 connections, 8 requests at
 * a time on each, and checks every reply. Half as many reads come first as a warm-up. A latency is the
 * time from sending 8 requests to the end of their replies, in nanoseconds. Link with -lm. */
#include "timing.h"

#include <arpa/inet.h>
#include <math.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

enum { CONNECTIONS = 64, DEPTH = 8, VALUE = 512, ROOM = DEPTH * (VALUE + 100), PATIENCE_MS = 30000 };

static struct pollfd sockets[CONNECTIONS];
static struct {
  char bytes[ROOM];
  long length, seen;
  double asked_ns;
} expected[CONNECTIONS];
static long keys;
static double *latencies_ns;

static void fail(const char *problem) {
  fprintf(stderr, "zipf: %s\n", problem);
  exit(1);
}

static char *put_value(char *at, long key) {
  uint64_t word = key + 1;
  for (size_t done = 0; done < VALUE; done += sizeof word) {
    word = word * 0xD1342543DE82EF95u + 1;
    memcpy(at + done, &word, sizeof word);
  }
  return stpcpy(at + VALUE, "\r\n");
}

static void ask(int connection) {
  char request[DEPTH * 40], *end = request, *reply = expected[connection].bytes;
  for (int index = 0; index < DEPTH; index++) {
    /* The multiplier scatters the popular keys. */
    const long key = (long)pow(keys, drand48()) * 2654435761L % keys;
    end += sprintf(end, "get key:%020ld\r\n", key);
    reply += sprintf(reply, "VALUE key:%020ld 0 %d\r\n", key, VALUE);
    reply = stpcpy(put_value(reply, key), "END\r\n");
  }
  expected[connection].length = reply - expected[connection].bytes;
  expected[connection].seen = 0;
  expected[connection].asked_ns = now_ns();
  MUST(write(sockets[connection].fd, request, end - request) == end - request);
}

/* Checks what has arrived, and says whether the replies are whole. */
static int receive(int connection) {
  char got[ROOM];
  const long seen = expected[connection].seen, left = expected[connection].length - seen;
  const long count = read(sockets[connection].fd, got, sizeof got);
  if (count <= 0) fail("the server closed a connection");
  if (count > left || memcmp(got, expected[connection].bytes + seen, count)) fail("a reply is wrong");
  expected[connection].seen += count;
  return count == left;
}

/* Gives the number of batches, whose latencies it has noted. */
static long read_values(long requests) {
  long asked = 0, answered = 0;
  for (; asked < CONNECTIONS; asked++) ask(asked);
  while (answered < asked) {
    if (poll(sockets, CONNECTIONS, PATIENCE_MS) <= 0) fail("the server does not answer");
    for (int connection = 0; connection < CONNECTIONS; connection++) {
      if (!sockets[connection].revents || !receive(connection)) continue;
      latencies_ns[answered++] = now_ns() - expected[connection].asked_ns;
      if (asked * DEPTH < requests) ask(connection), asked++;
    }
  }
  return answered;
}

static void store_values(void) {
  FILE *loader = fdopen(dup(sockets[0].fd), "w");
  MUST(loader);
  for (long key = 0; key < keys; key++) {
    char line[VALUE + 100];
    const char *option = key + 1 < keys ? " noreply" : "";
    char *value = line + sprintf(line, "set key:%020ld 0 0 %d%s\r\n", key, VALUE, option);
    fwrite(line, 1, put_value(value, key) - line, loader);
  }
  MUST(fclose(loader) == 0);
  char reply[8];
  MUST(recv(sockets[0].fd, reply, sizeof reply, MSG_WAITALL) == sizeof reply);
  if (memcmp(reply, "STORED\r\n", sizeof reply)) fail("the server did not store the values");
}

int main(int argc, char **argv) {
  if (argc != 4 || (keys = atol(argv[2])) < 2 || atol(argv[3]) < 1) fail("usage: zipf PORT KEYS REQUESTS");
  const long requests = atol(argv[3]);
  const struct sockaddr_in server = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
  for (int connection = 0; connection < CONNECTIONS; connection++) {
    const int fd = socket(AF_INET, SOCK_STREAM, 0);
    MUST(connect(fd, (const void *)&server, sizeof server) == 0);
    MUST(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0);
    sockets[connection] = (struct pollfd){fd, POLLIN, 0};
  }
  latencies_ns = notes(requests / DEPTH + CONNECTIONS + 1, sizeof *latencies_ns);

  double began_ns = now_ns();
  store_values();
  printf("load_seconds %.3f\n", (now_ns() - began_ns) / 1e9);
  read_values(requests / 2);
  began_ns = now_ns();
  const long batches = read_values(requests);
  printf("reads_per_second %.0f\n", batches * DEPTH / (now_ns() - began_ns) * 1e9);
  print_percentiles("", latencies_ns, batches);
  printf("p99.9 %.0f\n", latencies_ns[batches * 999 / 1000]);
}
