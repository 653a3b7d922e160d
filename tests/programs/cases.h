/* Makes a program out of named cases. With no argument it lists them; with one it runs that case,
 * which prints nothing but "ok". Include this file first.
 *
 * The cases expect a budget of 4 MiB, in which the pager starts at the first malloc. Those with
 * "before_paging" in their names get 12 MiB, so that they begin without it. */
#pragma once
#include "check.h"

static struct {
    const char *name;
    void (*run)(void);
} cases[64];
static size_t case_count;

#define CASE(case_name)                                                                            \
    static void case_##case_name(void);                                                            \
    __attribute__((constructor)) static void list_##case_name(void) {                              \
        cases[case_count].name = #case_name;                                                       \
        cases[case_count++].run = case_##case_name;                                                \
    }                                                                                              \
    static void case_##case_name(void)

/* For a case that does not end by returning. */
static inline void report_ok(void) { CHECK(write(1, "ok\n", 3) == 3); }

/* Ends a case that this kernel or user cannot run. It fails unless tests/allowed-skips.txt has the reason. */
static inline void unsupported(const char *reason) {
    dprintf(1, "unsupported: %s\n", reason);
    _exit(0);
}

int main(int argc, char **argv) {
    for (size_t index = 0; index < case_count; index++) {
        if (argc < 2) {
            puts(cases[index].name);
        } else if (strcmp(argv[1], cases[index].name) == 0) {
            cases[index].run();
            report_ok();
            return 0;
        }
    }
    if (argc >= 2) FAIL("no case is called %s", argv[1]);
    return 0;
}
