/* The study of cases/own_moments.py, as the floor under its time: one vectorised pass over the data an iteration.

The draws are made as jaxgmm makes them, by Threefry and the Box-Muller transform in single precision. */

#include <math.h>
#include <stdint.h>
#include <string.h>

enum { N = 1000, M = 6, D = 3, MOST_PASSES = 100 };

typedef struct { const double *y, (*x)[N], (*z)[N]; } Sample;
typedef struct { double table[1 + D][M], errors[N]; } Pass; /* the table is s above its Jacobian */

static void evaluate(Sample data, const double *theta, Pass *restrict pass) {
    double ratio[N];
    for (int i = 0; i < N; i++) {
        ratio[i] = data.y[i] * exp(-theta[0] * data.x[0][i] - theta[1] * data.x[1][i] - theta[2] * data.x[2][i]);
        pass->errors[i] = ratio[i] - 1;
    }
    for (int j = 0; j < M; j += 3) { /* twelve sums at a time fit in the registers */
        double sums[1 + D][3] = {0};
        for (int i = 0; i < N; i++)
            for (int l = 0; l < 3; l++) {
                sums[0][l] += (ratio[i] - 1) * data.z[j + l][i];
                for (int k = 0; k < D; k++) sums[1 + k][l] -= ratio[i] * data.x[k][i] * data.z[j + l][i];
            }
        for (int k = 0; k <= D; k++) memcpy(&pass->table[k][j], sums[k], sizeof sums[k]);
    }
}

/* Write the inverse of L, where L L' is the matrix, which is overwritten. */
static void inverse_root(int m, double matrix[m][m], double inverse[m][m]) {
    memset(inverse, 0, m * m * sizeof(double));
    for (int i = 0; i < m; i++) {
        for (int j = 0; j <= i; j++) {
            for (int k = 0; k < j; k++) matrix[i][j] -= matrix[i][k] * matrix[j][k];
            matrix[i][j] = j < i ? matrix[i][j] * inverse[j][j] : sqrt(matrix[i][j]);
        }
        inverse[i][i] = 1 / matrix[i][i];
        for (int j = 0; j < i; j++)
            for (int k = j; k < i; k++) inverse[i][j] -= matrix[i][k] * inverse[k][j] * inverse[i][i];
    }
}

typedef struct { double value, step[D]; int is_small; } Proposal;

static Proposal gauss_newton(const Pass *pass, double root[M][M]) {
    double white[1 + D][M] = {0}, gram[D][D] = {0}, gradient[D] = {0}, inverse[D][D];
    Proposal next = {.is_small = 1};
    for (int j = 0; j < M; j++) {
        for (int k = 0; k <= D; k++)
            for (int l = 0; l <= j; l++) white[k][j] += root[j][l] * pass->table[k][l];
        next.value += white[0][j] * white[0][j];
        for (int k = 0; k < D; k++) {
            gradient[k] += white[1 + k][j] * white[0][j];
            for (int l = 0; l <= k; l++) gram[k][l] += white[1 + k][j] * white[1 + l][j];
        }
    }
    inverse_root(D, gram, inverse);
    for (int i = 0; i < D; i++) {
        double variance = 0;
        for (int k = i; k < D; k++) {
            variance += inverse[k][i] * inverse[k][i];
            for (int j = 0; j <= k; j++) next.step[i] -= inverse[k][i] * inverse[k][j] * gradient[j];
        }
        next.is_small &= next.step[i] * next.step[i] <= TOLERANCE * TOLERANCE * variance;
    }
    return next;
}

/* `pass` belongs to `theta`, before and after. A step that goes uphill is halved. */
static void minimise(Sample data, double root[M][M], double *theta, Pass *pass) {
    Proposal last = gauss_newton(pass, root);
    for (int count = 0; count < MOST_PASSES && !last.is_small; count++) {
        double trial[D];
        for (int k = 0; k < D; k++) trial[k] = theta[k] + last.step[k];
        evaluate(data, trial, pass);
        Proposal next = gauss_newton(pass, root);
        if (next.value <= last.value * (1 + 1e-9))
            last = next, memcpy(theta, trial, sizeof trial);
        else
            for (int k = 0; k < D; k++) last.step[k] /= 2;
    }
}

void fit(const double *y, const double (*x)[N], const double (*z)[N], double *theta) {
    Sample data = {y, x, z};
    Pass pass;
    double root[M][M] = {0}, covariance[M][M] = {0};
    for (int j = 0; j < M; j++) root[j][j] = 1 / sqrt(N);
    memset(theta, 0, D * sizeof(double));
    evaluate(data, theta, &pass);
    minimise(data, root, theta, &pass);
    for (int j = 0; j < M; j++) {
        double sums[M] = {0};
        for (int i = 0; i < N; i++)
            for (int l = 0; l < M; l++) sums[l] += pass.errors[i] * pass.errors[i] * z[j][i] * z[l][i];
        memcpy(covariance[j], sums, sizeof sums);
    }
    inverse_root(M, covariance, root);
    minimise(data, root, theta, &pass);
}

static void draw_normals(uint32_t seed, uint32_t replication, double *restrict values) {
    static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t schedule[3] = {seed, replication, seed ^ replication ^ 0x1BD11BDA};
    for (uint32_t i = 0; i < (1 + M) * N; i++) {
        uint32_t left = schedule[0], right = i + schedule[1];
#pragma GCC unroll 20
        for (int round = 0; round < 20; round++) {
            int by = rotations[round % 8], group = round / 4 + 1;
            left += right, right = (right << by | right >> (32 - by)) ^ left;
            if (round % 4 == 3) left += schedule[group % 3], right += schedule[(group + 1) % 3] + group;
        }
        float level = ((int32_t)(left >> 1) + 0.5f) * 0x1p-31f, angle = (int32_t)right * (float)(M_PI * 0x1p-32);
        values[i] = sqrtf(-2 * logf(level)) * sinf(angle);
    }
}

void replicate(int seed, int count, double (*estimates)[D]) {
    double z[1 + M][N], x[D][N], y[N];
    for (int r = 0; r < count; r++) {
        draw_normals(seed, r, (double *)z);
        for (int i = 0; i < N; i++) {
            x[0][i] = 1, x[1][i] = z[2][i], x[2][i] = 0.3 * (z[3][i] + z[4][i] + z[5][i] + z[6][i]) + 0.5 * z[0][i];
            y[i] = exp(0.1 + 0.3 * x[1][i] + 0.4 * x[2][i] + 0.3 * (z[0][i] + z[1][i]));
            z[1][i] = 1;
        }
        fit(y, x, z + 1, estimates[r]);
    }
}
