/* A yardstick for pair_sum.py: the swarm's kernel and its diagonal slopes, summed over all pairs. */
#include <math.h>

void mean_field(int count, const float *x, const float *y, float *out) {
#pragma omp parallel for
    for (int i = 0; i < count; i++) {
        float force_x = 0, force_y = 0, slope_x = 0, slope_y = 0;
#pragma omp simd reduction(+ : force_x, force_y, slope_x, slope_y)
        for (int j = 0; j < count; j++) {
            float dx = x[i] - x[j], dy = y[i] - y[j], bump = expf(-2 * (dx * dx + dy * dy));
            force_x += dx * bump;
            force_y += dy * bump;
            slope_x += (1 - 4 * dx * dx) * bump;
            slope_y += (1 - 4 * dy * dy) * bump;
        }
        float sums[] = {force_x, force_y, slope_x, slope_y};
        for (int k = 0; k < 4; k++) out[4 * i + k] = -8 * sums[k] / count;
    }
}
