/* open_seis by Dormand-Prince 5(4), with PI step control and dense output.
 * Tableau and controller: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I".
 * DEGREES is fixed when compiling, which lets every loop vectorise. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Each compartment has a zero on either side, so that migration needs no branch. */
enum { ROW = (DEGREES + 2 + 7) / 8 * 8, SIZE = 3 * ROW };

typedef struct {
    double transmission, progression, recovery, death, brought;
    double degree[ROW], arrivals[ROW], gains[ROW], loses[ROW];
} Model;

static void field(const Model *restrict m, const double *restrict y, double *restrict dy) {
    const double *S = y, *E = y + ROW, *I = y + 2 * ROW;
    double people = 0, ends = 0, infectious_ends = 0;
#pragma omp simd reduction(+ : people, ends, infectious_ends)
    for (int k = 0; k < ROW; k++) {
        double living = S[k] + E[k] + I[k];
        people += living;
        ends += m->degree[k] * living;
        infectious_ends += m->degree[k] * I[k];
    }
    const double force = m->transmission * infectious_ends / ends, gain = m->brought / people;
#pragma omp simd
    for (int k = 1; k <= DEGREES; k++) {
        double below = gain * m->gains[k - 1], above = m->loses[k + 1];
        double leaving = gain * m->gains[k] + m->loses[k] + m->death;
        double infected = force * m->degree[k] * S[k];
        double progressed = m->progression * E[k], recovered = m->recovery * I[k];
        dy[k] = m->arrivals[k] - infected + recovered
                + below * S[k - 1] + above * S[k + 1] - leaving * S[k];
        dy[ROW + k] = infected - progressed + below * E[k - 1] + above * E[k + 1] - leaving * E[k];
        dy[2 * ROW + k] = progressed - recovered
                          + below * I[k - 1] + above * I[k + 1] - leaving * I[k];
    }
}

static double prevalence(const double *y) {
    double others = 0, infectious = 0;
#pragma omp simd reduction(+ : others, infectious)
    for (int k = 0; k < ROW; k++) {
        others += y[k] + y[ROW + k];
        infectious += y[2 * ROW + k];
    }
    return infectious / (others + infectious);
}

/* `healthy` gets the disease-free state, by Thomas. */
static void prepare(Model *m, const double *values, double *healthy) {
    const double recruitment = values[4], exponent = values[5];
    double norm = 0, ratio[ROW];
    memset(m, 0, sizeof *m);
    m->transmission = values[0], m->progression = values[1];
    m->recovery = values[2], m->death = values[3];
    for (int k = 1; k <= DEGREES; k++) norm += m->arrivals[k] = pow(k, -exponent);
    for (int k = 1; k <= DEGREES; k++) {
        m->degree[k] = k;
        m->arrivals[k] *= recruitment / norm;
        m->brought += k * m->arrivals[k];
        m->gains[k] = k < DEGREES;
        m->loses[k] = k > 1 ? m->death * k : 0;
    }
    const double gain = m->brought * m->death / recruitment;
    ratio[0] = 0;
    for (int k = 1; k <= DEGREES; k++) {
        double below = gain * m->gains[k - 1];
        double pivot = gain * m->gains[k] + m->loses[k] + m->death - below * ratio[k - 1];
        ratio[k] = m->loses[k + 1] / pivot;
        healthy[k] = (m->arrivals[k] + below * healthy[k - 1]) / pivot;
    }
    for (int k = DEGREES - 1; k >= 1; k--) healthy[k] += ratio[k] * healthy[k + 1];
}

#define EACH _Pragma("omp simd") for (int i = 0; i < SIZE; i++)

static void solve(const double *values, double seed, const double *times, int count,
                  double tolerance, double *out) {
    Model m;
    double *work = aligned_alloc(64, 10 * SIZE * sizeof(double));
    memset(work, 0, 10 * SIZE * sizeof(double));
    double *y = work, *next = y + SIZE, *z = next + SIZE, *k1 = z + SIZE, *k2 = k1 + SIZE;
    double *k3 = k2 + SIZE, *k4 = k3 + SIZE, *k5 = k4 + SIZE, *k6 = k5 + SIZE, *k7 = k6 + SIZE;
    prepare(&m, values, y);
    for (int k = 1; k <= DEGREES; k++) y[2 * ROW + k] = seed * y[k], y[k] *= 1 - seed;

    double t = times[0], h = 1e-2, last_error = 1e-4;
    int written = 0;
    out[written++] = prevalence(y);
    field(&m, y, k1);
    while (written < count) {
        int is_last = t + h >= times[count - 1];
        if (is_last) h = times[count - 1] - t;
        EACH z[i] = y[i] + h * (1. / 5) * k1[i];
        field(&m, z, k2);
        EACH z[i] = y[i] + h * (3. / 40 * k1[i] + 9. / 40 * k2[i]);
        field(&m, z, k3);
        EACH z[i] = y[i] + h * (44. / 45 * k1[i] - 56. / 15 * k2[i] + 32. / 9 * k3[i]);
        field(&m, z, k4);
        EACH z[i] = y[i] + h * (19372. / 6561 * k1[i] - 25360. / 2187 * k2[i]
                                + 64448. / 6561 * k3[i] - 212. / 729 * k4[i]);
        field(&m, z, k5);
        EACH z[i] = y[i] + h * (9017. / 3168 * k1[i] - 355. / 33 * k2[i] + 46732. / 5247 * k3[i]
                                + 49. / 176 * k4[i] - 5103. / 18656 * k5[i]);
        field(&m, z, k6);
        EACH next[i] = y[i] + h * (35. / 384 * k1[i] + 500. / 1113 * k3[i] + 125. / 192 * k4[i]
                                   - 2187. / 6784 * k5[i] + 11. / 84 * k6[i]);
        field(&m, next, k7);

        double error = 0;
#pragma omp simd reduction(+ : error)
        for (int i = 0; i < SIZE; i++) {
            double estimate = h * (71. / 57600 * k1[i] - 71. / 16695 * k3[i] + 71. / 1920 * k4[i]
                                   - 17253. / 339200 * k5[i] + 22. / 525 * k6[i] - k7[i] / 40);
            double before = fabs(y[i]), after = fabs(next[i]);
            double scaled = estimate / (tolerance * (1 + (before > after ? before : after)));
            error += scaled * scaled;
        }
        error = sqrt(error / (3 * DEGREES));
        if (!(error <= 1)) {
            h *= fmax(0.2, 0.9 * pow(error, -0.17));
            continue;
        }
        for (; written < count && (is_last || times[written] <= t + h); written++) {
            double s = (times[written] - t) / h, r = 1 - s;
            EACH {
                double change = next[i] - y[i], first = h * k1[i] - change;
                double bulge = h * (-12715105075. / 11282082432 * k1[i]
                                    + 87487479700. / 32700410799 * k3[i]
                                    - 10690763975. / 1880347072 * k4[i]
                                    + 701980252875. / 199316789632 * k5[i]
                                    - 1453857185. / 822651844 * k6[i]
                                    + 69997945. / 29380423 * k7[i]);
                double second = change - h * k7[i] - first;
                z[i] = y[i] + s * (change + r * (first + s * (second + r * bulge)));
            }
            out[written] = prevalence(z);
        }
        double *swap = y;
        y = next, next = swap;
        swap = k1, k1 = k7, k7 = swap;
        t += h;
        h *= fmin(10, fmax(0.2, 0.9 * pow(error, -0.17) * pow(last_error, 0.04)));
        last_error = fmax(error, 1e-4);
    }
    free(work);
}

/* `values` has a row for each set: transmission, progression, recovery, death, recruitment,
 * exponent. `out` gets a row of prevalences for each. */
void sweep(const double *values, int sets, double seed, const double *times, int count,
           double tolerance, int threads, double *out) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (int set = 0; set < sets; set++)
        solve(values + 6 * set, seed, times, count, tolerance, out + (size_t)count * set);
}
