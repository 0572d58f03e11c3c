/* Monte Carlo on the frame problem as a vectorised C loop: the practical limit of these cores.
   Like the library it has Philox4x32-10, Box-Muller on 52-bit uniforms, and float64 throughout. */
#include <math.h>
#include <stdint.h>

enum { BLOCK = 512, INPUTS = 6 };

/* Left to itself, the compiler shuffles lanes around the 32 x 32 bit multiply. */
#if defined __AVX512F__
#include <immintrin.h>
#define LANES 8
#define PRODUCT(a, b) (words) _mm512_mul_epu32((__m512i)(a), _mm512_set1_epi64(b))
#elif defined __AVX2__
#include <immintrin.h>
#define LANES 4
#define PRODUCT(a, b) (words) _mm256_mul_epu32((__m256i)(a), _mm256_set1_epi64x(b))
#else
#define LANES 2
#define PRODUCT(a, b) (((a) & 0xFFFFFFFF) * (b))
#endif
typedef uint64_t words __attribute__((vector_size(8 * LANES)));
typedef double reals __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

static inline reals one_to_two(words high, words low) {
    return (reals)((high << 32 >> 12) | (low << 32 >> 44) | 0x3FF0000000000000);
}

static void uniforms(uint64_t first, uint64_t pair, double *radial, double *angular) {
    words sample;
    for (int lane = 0; lane < LANES; lane++) sample[lane] = first + lane;
    for (int i = 0; i < BLOCK; i += LANES, sample += LANES) {
        words c0 = sample, c1 = sample >> 32, c3 = {0}, c2 = c3 + pair;
        uint32_t k0 = 0, k1 = 0;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) {
            words p0 = PRODUCT(c0, 0xD2511F53), p1 = PRODUCT(c2, 0xCD9E8D57);
            c0 = (p1 >> 32) ^ c1 ^ k0, c1 = p1, c2 = (p0 >> 32) ^ c3 ^ k1, c3 = p0;
            k0 += 0x9E3779B9, k1 += 0xBB67AE85;
        }
        *(reals *)(radial + i) = 2 - one_to_two(c0, c1);
        *(reals *)(angular + i) = 2 * M_PI * (one_to_two(c2, c3) - 1.5);
    }
}

int64_t failures(int64_t n, const double *mu, const double *sigma, const double *weight) {
    int64_t count = 0;
#pragma omp parallel for reduction(+ : count) schedule(dynamic, 64)
    for (int64_t first = 0; first < n; first += BLOCK) {
        double g[BLOCK] = {0}, radius[BLOCK], angle[BLOCK];
        for (int j = 0; j < INPUTS; j += 2) {
            uniforms(first, j / 2, radius, angle);
            /* Separate loops, or the compiler joins sin and cos into a call that it cannot vectorise. */
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) radius[i] = sqrt(-2 * log(radius[i]));
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) g[i] += weight[j] * exp(mu[j] + sigma[j] * radius[i] * cos(angle[i]));
#pragma omp simd
            for (int i = 0; i < BLOCK; i++)
                g[i] += weight[j + 1] * exp(mu[j + 1] + sigma[j + 1] * radius[i] * sin(angle[i]));
        }
        for (int i = 0; i < BLOCK; i++) count += g[i] <= 0 && first + i < n;
    }
    return count;
}
