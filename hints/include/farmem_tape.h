/* Limits the part of a program that a tape covers. C11 or C++17, nothing to link.
 *
 * Both calls are optional, act on the whole process, and do nothing unless the program is being
 * recorded or follows a tape. They may be repeated to cover several parts.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef FARMEM_TAPE_H
#define FARMEM_TAPE_H

#include "farmem.h"

struct farmem_tape_ {
    void (*mark)(int inside);
};

static inline void farmem_tape_mark_(int inside) {
    const struct farmem_tape_ *tape =
        FARMEM_CAST_(const struct farmem_tape_ *, farmem_symbol_("farmem_tape_v1"));
    if (tape) {
        tape->mark(inside);
    }
}

/* The traced part starts here. What came before the first call is left off the tape. */
static inline void farmem_tape_begin(void) { farmem_tape_mark_(1); }

/* The traced part ends here. */
static inline void farmem_tape_end(void) { farmem_tape_mark_(0); }

#endif
