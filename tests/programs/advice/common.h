/* What the programs that test `fltrace apply` share. Each line that is marked `hint: TEXT` must get
 * a hint with that text, and each that is marked `leave: TEXT` must be left alone for that reason. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { RECORDS = 4096, ROUNDS = 250, PAGE = 4096 };
#define APART __attribute__((noinline)) static

static unsigned long state = 88172645463325252;

APART size_t draw(void) {
    state ^= state << 13, state ^= state >> 7, state ^= state << 17;
    return state % RECORDS;
}
