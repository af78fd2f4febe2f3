/* M/M/1 with one derivative, vectorized by hand: about what this processor can do.
   The same generator and the same kind of logarithm as jaxpa, with the state in registers. */
#include <stdint.h>

#if defined __AVX512F__ /* vectors wider than the registers would go through memory */
#define LANES 8
#elif defined __AVX2__
#define LANES 4
#else
#define LANES 2
#endif
#define VECTORS 4 /* independent chains, to hide latency */
#define BLOCK 16
#define ONE 0x3FF0000000000000u /* the bits of 1.0 */
typedef double real __attribute__((vector_size(8 * LANES)));
typedef uint64_t word __attribute__((vector_size(8 * LANES)));
typedef int64_t whole __attribute__((vector_size(8 * LANES)));

static inline real uniform(word z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return (real)((z ^ (z >> 31)) >> 12 | ONE) - (1 - 0x1p-53);
}

/* -log(x) = -k log 2 + 2 atanh(s), with the coefficients of the series passed in. */
static inline real negative_log(real x, const double *c) {
    word biased = ((word)x + (ONE - 0x3FE6A09E667F3BCD)) >> 52;
    real k = (real)(biased | 0x4330000000000000u) - (0x1p52 + 1023);
    real f = 1 - (real)((word)x + ONE - (biased << 52)), s = f / (2 - f), z = s * s, z2 = z * z;
    real series = (2 + c[0] * z) + z2 * (c[1] + c[2] * z) + z2 * z2 * ((c[3] + c[4] * z) + z2 * (c[5] + c[6] * z));
    return s * series - k * 0.6931471805599453;
}

void single_server(int64_t count, double gap, double mean, const double *restrict series, double *restrict out) {
    word state[VECTORS];
    real stay[VECTORS] = {0}, dstay[VECTORS] = {0}, total = {0}, dtotal = {0}, draws[2 * BLOCK][VECTORS];
    for (int i = 0; i < VECTORS * LANES; i++) state[i / LANES][i % LANES] = (uint64_t)(i + 1) * 0xD1342543DE82EF95u;
    int64_t blocks = count / (BLOCK * VECTORS * LANES);
    for (int64_t b = 0; b < blocks; b++) {
        for (int t = 0; t < 2 * BLOCK; t++)
            for (int v = 0; v < VECTORS; v++) draws[t][v] = uniform(state[v] += 0x9E3779B97F4A7C15u);
        for (int t = 0; t < BLOCK; t++)
            for (int v = 0; v < VECTORS; v++) {
                real wait = stay[v] - gap * negative_log(draws[2 * t][v], series);
                real unit = negative_log(draws[2 * t + 1][v], series);
                whole busy = wait > 0;
                total += stay[v] = (real)((whole)wait & busy) + mean * unit;
                dtotal += dstay[v] = (real)((whole)dstay[v] & busy) + unit;
            }
    }
    for (int i = 0; i < LANES; i++) {
        out[0] += total[i] / (blocks * BLOCK * VECTORS * LANES);
        out[1] += dtotal[i] / (blocks * BLOCK * VECTORS * LANES);
    }
}
