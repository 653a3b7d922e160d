/* A library that is loaded late. It is built twice, with two values of NAME. */
__attribute__((noipa)) long NAME(long (*callback)(void)) { return callback() + 1; }
