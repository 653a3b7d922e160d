/* Says whether its hints reached a runtime. With -DLIBRARY it is a shared library that does so as it
 * is loaded. */
#include <dlfcn.h>
#include <farmem.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef LIBRARY
__attribute__((constructor)) static int report(void) {
#else
int main(void) {
#endif
    const size_t bytes = 16 << 20;
    volatile char *memory = malloc(bytes);
    if (!memory || dlerror()) abort();
    for (size_t at = 0; at < bytes; at += 4096) {
        hint_fault(memory + at, .mut = 1, .seq = 1);
        memory[at] = 1;
    }
    for (size_t at = 0; at < bytes; at += 4096) {
        hint_fault(memory + at);
        if (memory[at] != 1) abort();
    }
    puts(farmem_statistic("faults_hinted") > 0 ? "hinted" : "no runtime");
    return fflush(stdout);
}
