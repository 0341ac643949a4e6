/* `Perceptron.plain` and its gradient, a few rows at a time so that they stay in the cache.

   WIDTH is given when compiling. Rows are padded to whole vectors. They come in groups, and the last row of a group
   is the derivative of its first. */
#include <math.h>
#include <string.h>

#define VECTORS ((WIDTH + 15) / 16)
#define ROW (16 * VECTORS)
#define TILE 24
#define EACH(i, n) for (long i = 0; i < (n); i++)
typedef float vector __attribute__((vector_size(64), aligned(4)));

/* c[i] += sum over k of a[i * down + k * along] * b[k], for `count` rows i. */
static inline __attribute__((always_inline)) void block(
    float *c, const float *a, long down, long along, const float *b, const int count, long inner) {
  vector sum[4][VECTORS];
  EACH(i, count) EACH(v, VECTORS) sum[i][v] = ((vector *)c)[i * VECTORS + v];
  EACH(k, inner) EACH(i, count) EACH(v, VECTORS) sum[i][v] += a[i * down + k * along] * ((vector *)b)[k * VECTORS + v];
  EACH(i, count) EACH(v, VECTORS) ((vector *)c)[i * VECTORS + v] = sum[i][v];
}

static void product(float *c, const float *a, long down, long along, const float *b, long rows, long inner) {
  long i = 0;
  for (; i + 4 <= rows; i += 4) block(c + i * ROW, a + i * down, down, along, b, 4, inner);
  for (; i < rows; i++) block(c + i * ROW, a + i * down, down, along, b, 1, inner);
}

/* The exponential is a power of two times a Taylor series, which vectorises where `expf` would be a call. */
static inline float sigmoid(float z) {
  float y = fmaxf(-60, fminf(-z, 60)), whole = rintf(y * 1.44269504f), r = fmaf(whole, -0.693147181f, y);
  float series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f + r / 5040))))));
  union { int bits; float number; } power = {((int)whole + 127) << 23};
  return 1 / (1 + series * power.number);
}

/* Where a layer's weights start. Each layer has its matrix, then its bias. */
static long start(long layer, long inputs) { return layer ? ROW * (inputs + 1 + (layer - 1) * (WIDTH + 1)) : 0; }

/* One tile of `count` rows. `work` receives each layer's values, then its slopes. */
static void ascend(long depth, long inputs, long group, long count, const float *x, const float *theta, float *work) {
  _Alignas(64) float z[count * ROW];
  EACH(layer, depth) {
    float *restrict value = work + layer * count * 2 * ROW, *restrict slope = value + count * ROW;
    const float *weights = theta + start(layer, inputs), *bias = weights + (layer ? WIDTH : inputs) * ROW;
    EACH(i, count) EACH(v, VECTORS) ((vector *)z)[i * VECTORS + v] = ((vector *)bias)[v];
    for (long i = group - 1; i < count; i += group) EACH(v, VECTORS) ((vector *)z)[i * VECTORS + v] = (vector){0};
    if (layer) product(z, value - 2 * count * ROW, ROW, 1, weights, count, WIDTH);
    else product(z, x, inputs, 1, weights, count, inputs);
    for (long top = 0; top < count * ROW; top += group * ROW) {
      long last = top + (group - 1) * ROW;
      for (long j = top; j < last; j++) {
        float s = sigmoid(z[j]);
        value[j] = z[j] * s, slope[j] = s + z[j] * s * (1 - s);
      }
      EACH(j, ROW) {
        float s = sigmoid(z[top + j]);
        value[last + j] = z[last + j] * slope[top + j];
        slope[last + j] = z[last + j] * s * (1 - s) * (2 + z[top + j] * (1 - 2 * s));
      }
    }
  }
}

/* Adds a tile's gradient of seeds . output. `turned` holds the square matrices, transposed. */
static void descend(long depth, long inputs, long group, long count, const float *x, const float *theta,
                    const float *work, const float *seeds, const float *turned, float *restrict gradient) {
  _Alignas(64) float on_value[count * ROW], on_z[count * ROW];
  const float *value = work + (depth - 1) * count * 2 * ROW;
  EACH(i, count) EACH(j, ROW) on_value[i * ROW + j] = seeds[i] * theta[start(depth, inputs) + j];
  product(gradient + start(depth, inputs), seeds, 0, 1, value, 1, count);
  for (long layer = depth - 1;; layer--, value -= 2 * count * ROW) {
    const float *slope = value + count * ROW;
    float *weights = gradient + start(layer, inputs), *bias = weights + (layer ? WIDTH : inputs) * ROW;
    for (long top = 0; top < count * ROW; top += group * ROW) {
      long last = top + (group - 1) * ROW;
      for (long j = top; j < last; j++) on_z[j] = on_value[j] * slope[j];
      EACH(j, ROW) {
        on_z[top + j] += on_value[last + j] * slope[last + j];
        on_z[last + j] = on_value[last + j] * slope[top + j];
      }
      EACH(i, group - 1) EACH(v, VECTORS) ((vector *)bias)[v] += ((vector *)(on_z + top + i * ROW))[v];
    }
    if (!layer) return product(weights, x, 1, inputs, on_z, inputs, count);
    product(weights, value - 2 * count * ROW, 1, ROW, on_z, WIDTH, count);
    memset(on_value, 0, 4 * count * ROW);
    product(on_value, on_z, ROW, 1, turned + (layer - 1) * WIDTH * ROW, count, WIDTH);
  }
}

/* Writes the outputs to `out`. Given `seeds`, it adds the gradient of seeds . outputs to `out` instead. */
void run(long depth, long inputs, long group, long rows, const float *x, const float *theta, float *out,
         const float *seeds, const float *turned) {
  long tile = group * ((TILE + group - 1) / group);
  _Alignas(64) float work[depth * 2 * tile * ROW];
  for (long first = 0; first < rows; first += tile, x += tile * inputs) {
    long count = rows - first < tile ? rows - first : tile;
    ascend(depth, inputs, group, count, x, theta, work);
    if (seeds) descend(depth, inputs, group, count, x, theta, work, seeds + first, turned, out);
    else EACH(i, count) {
      float sum = 0;
      EACH(j, ROW) sum += work[((depth - 1) * 2 * count + i) * ROW + j] * theta[start(depth, inputs) + j];
      out[first + i] = sum;
    }
  }
}
