static inline float at_least(float x, float low) { return x < low ? low : x; }

static inline float at_most(float x, float high) { return x > high ? high : x; }

static inline float square(float x) { return x * x; }

static inline float multiply_add(float a, float b, float c)
{
#if defined(FP_FAST_FMAF) || defined(__FP_FAST_FMAF)
    return fmaf(a, b, c);
#else
    return a * b + c;
#endif
}

/* Within two roundings of expf, in a third of the instructions that newlib takes. */
static inline float quick_exp(float x)
{
    if (!(fabsf(x) < 87.0f)) {
        return x < 0.0f ? 0.0f : x * INFINITY;
    }
    const int32_t exponent = (int32_t)multiply_add(x, 1.44269504f, 127.5f);
    const float doublings = (float)(exponent - 127);
    const float r = multiply_add(doublings, 2.12194440e-4f, multiply_add(doublings, -0.693359375f, x));
    float sum = multiply_add(r, 1.0f / 720, 1.0f / 120), scale;
    sum = multiply_add(r, multiply_add(r, sum, 1.0f / 24), 1.0f / 6);
    sum = multiply_add(r, multiply_add(r, sum, 0.5f), 1.0f);
    const int32_t bits = exponent << 23;
    memcpy(&scale, &bits, sizeof scale);
    return multiply_add(r, sum, 1.0f) * scale;
}

static inline float sigmoid(float x) { return 1.0f / (1.0f + quick_exp(-x)); }

static inline float silu(float x) { return x / (1.0f + quick_exp(-x)); }

static inline float softplus(float x) { return x > 20.0f ? x : log1pf(quick_exp(x)); }

static inline float interpolate(float from, float to, float share) { return from + share * (to - from); }

static inline float gelu(float x) { return 0.5f * x * (1.0f + erff(x * 0.70710678f)); }

/* Exact to 2e-7, and much faster than tanhf. */
static inline float quick_tanh(float x) { return 1.0f - 2.0f / (quick_exp(2.0f * x) + 1.0f); }

/* A matrix times a vector. Four rows share each pass, which halves the instructions. */
static void multiply(float *result, const float *matrix, const float *vector, int rows, int columns)
{
    const float *const end = vector + columns;
    for (; rows >= 4; rows -= 4, result += 4, matrix += 4 * columns) {
        const float *a = matrix, *b = a + columns, *c = b + columns, *d = c + columns;
        float of_a = 0.0f, of_b = 0.0f, of_c = 0.0f, of_d = 0.0f;
        for (const float *x = vector; x != end; x++) {
            of_a = multiply_add(*a++, *x, of_a);
            of_b = multiply_add(*b++, *x, of_b);
            of_c = multiply_add(*c++, *x, of_c);
            of_d = multiply_add(*d++, *x, of_d);
        }
        result[0] = of_a, result[1] = of_b, result[2] = of_c, result[3] = of_d;
    }
    for (; rows > 0; rows--) {
        float total = 0.0f;
        for (const float *x = vector; x != end; x++) {
            total = multiply_add(*matrix++, *x, total);
        }
        *result++ = total;
    }
}

/* An index as Python takes it, but never outside of the table. */
static inline int position(float index, int size)
{
    if (index >= 0.0f && index < (float)size) {
        return (int)index;
    }
    const float wrapped = index < 0.0f ? index + (float)size : index;
    return wrapped >= (float)size ? size - 1 : wrapped > 0.0f ? (int)wrapped : 0;
}

static inline wide wide_of(float high, float low)
{
    wide x;
    x.high = high;
    x.low = low;
    return x;
}

static inline wide widen(float x) { return wide_of(x, 0.0f); }

static inline float narrow(wide x) { return x.high; }

/* The sum of a large and a small number, with what rounding has lost. */
static inline wide wide_sum(float large, float small)
{
    const float high = large + small;
    return wide_of(high, small - (high - large));
}

static inline wide wide_neg(wide x) { return wide_of(-x.high, -x.low); }

static inline wide wide_abs(wide x) { return x.high < 0.0f ? wide_neg(x) : x; }

static wide wide_add(wide a, wide b)
{
    const float sum = a.high + b.high, of_b = sum - a.high;
    const float lost = (a.high - (sum - of_b)) + (b.high - of_b);
    return isfinite(sum) ? wide_sum(sum, lost + (a.low + b.low)) : widen(sum);
}

static inline wide wide_sub(wide a, wide b) { return wide_add(a, wide_neg(b)); }

static wide wide_mul(wide a, wide b)
{
    const float product = a.high * b.high, lost = fmaf(a.high, b.high, -product);
    const float rest = lost + (a.high * b.low + a.low * b.high);
    return isfinite(product) ? wide_sum(product, rest) : widen(product);
}

static inline wide wide_square(wide x) { return wide_mul(x, x); }

static wide wide_div(wide a, wide b)
{
    const float first = a.high / b.high;
    const float rest = narrow(wide_sub(a, wide_mul(b, widen(first)))) / b.high;
    return isfinite(rest) ? wide_sum(first, rest) : widen(first);
}

static inline wide wide_interpolate(wide from, wide to, wide share)
{
    return wide_add(from, wide_mul(share, wide_sub(to, from)));
}

/* Negative if a is less, and zero if they are equal. */
static inline float wide_order(wide a, wide b)
{
    return a.high == b.high ? a.low - b.low : a.high - b.high;
}

static inline wide wide_at_least(wide x, wide low) { return wide_order(x, low) < 0.0f ? low : x; }

static inline wide wide_at_most(wide x, wide high) { return wide_order(x, high) > 0.0f ? high : x; }
