/* Layer potentials of one flat facet in closed form, accurate at any distance, and their Galerkin integrals in 2D.
 *
 * A segment carries the Legendre polynomials √(2k+1) Pₖ; a triangle carries its three barycentric coordinates. */

#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define WIDEST 8

typedef struct { double single[WIDEST], dipole[WIDEST], gradient[WIDEST][DIM]; } potentials;

/* Quadrature rules by rising accuracy. Row r of `points` holds the barycentric coordinates, then the weight. */
typedef struct { int64_t count; const int64_t *starts; const double *reach, *points; } rules;

/* The cheapest rule that serves at this squared distance from a facet's middle, in facet radii; or −1. */
static int choose(const rules *table, double square)
{
    for (int k = 0; k < table->count; k++)
        if (square > table->reach[k] * table->reach[k])
            return k;
    return -1;
}

#if DIM == 2

typedef double complex number;
static const double ROOTS[WIDEST] = {1, 1.7320508075688772, 2.23606797749979, 2.6457513110645907,
                                     3, 3.3166247903554, 3.605551275463989, 3.872983346207417};

static double square_of(number z) { return creal(z) * creal(z) + cimag(z) * cimag(z); }
static number point_at(const double *x) { return x[0] + I * x[1]; }

static void legendre(double t, int count, double *P)
{
    P[0] = 1, P[1] = t;
    for (int k = 1; k + 1 < count; k++)
        P[k + 1] = ((2 * k + 1) * t * P[k] - k * P[k - 1]) / (k + 1);
}

/* The segment is middle + t·half for |t| ≤ 1. The point is given by its offsets from the two ends, which keeps its
 * digits near either. With ζ = (point − middle) / half, everything follows from Qₖ = ∫ Pₖ(t) / (ζ − t) dt. */
static void segment(const rules *table, number from_first, number from_second, number half, double orientation,
                    int on_it, int width, potentials *out)
{
    const double radius = sqrt(square_of(half));
    const number inverse = conj(half) / square_of(half), plus = from_first * inverse, minus = from_second * inverse;
    const number zeta = (plus + minus) / 2;
    number Q[WIDEST + 1] = {0};
    const int rule = choose(table, square_of(zeta));
    if (rule >= 0) { /* away from the segment the recurrence is unstable, and Gauss rules converge fast */
        for (const double *p = table->points + 3 * table->starts[rule]; p < table->points + 3 * table->starts[rule + 1]; p += 3) {
            double P[WIDEST + 1];
            const number gap = zeta - (p[1] - p[0]), term = 2 * p[2] * conj(gap) / square_of(gap);
            legendre(p[1] - p[0], width + 1, P);
            for (int k = 0; k <= width; k++)
                Q[k] += term * P[k];
        }
    } else {
        const number turn = plus * conj(minus);
        const double angle = on_it ? -M_PI * orientation : atan2(cimag(turn), creal(turn)); /* the limit from inside */
        Q[0] = log((square_of(plus) + 1e-300) / (square_of(minus) + 1e-300)) / 2 + I * angle;
        Q[1] = zeta * Q[0] - 2;
        for (int k = 1; k < width; k++)
            Q[k + 1] = ((2 * k + 1) * zeta * Q[k] - k * Q[k - 1]) / (k + 1);
    }
    for (int k = 0; k < width; k++) {
        const double scale = ROOTS[k] / (2 * M_PI);
        /* ∫ Pₖ log|point − y| dt, by parts */
        const double logarithm = k ? creal(Q[k + 1] - Q[k - 1]) / (2 * k + 1)
            : creal(Q[1]) + (log(square_of(from_first) + 1e-300 * radius * radius)
                           + log(square_of(from_second) + 1e-300 * radius * radius)) / 2;
        const number slope = -scale * radius * inverse * Q[k];
        out->single[k] = -scale * radius * logarithm;
        out->dipole[k] = scale * orientation * cimag(Q[k]);
        out->gradient[k][0] = creal(slope);
        out->gradient[k][1] = -cimag(slope);
    }
}

static void facet(const rules *table, const double *x, const double *y, const double *normal, int on_it, int width,
                  potentials *out)
{
    const number half = (point_at(y + 2) - point_at(y)) / 2;
    const double orientation = copysign(1, cimag(half * conj(point_at(normal))));
    segment(table, point_at(x) - point_at(y), point_at(x) - point_at(y + 2), half, orientation, on_it, width, out);
}

typedef struct {
    const rules *table;
    number from_first, from_second, step, half; /* the test segment is: one of its ends + s·step, for 0 ≤ s ≤ 1 */
    double orientation, direction, length, shortest;
    int same, tests, trials;
    double *V, *K;
} pair;

/* The outer integral over a ≤ s ≤ b. Its integrand is analytic but at the ends of the trial segment. */
static void outer(const pair *p, double a, double b)
{
    const number middle = (a + b) / 2 * p->step;
    const double radius = (b - a) / 2 * p->length;
    const double gap = fmin(square_of(p->from_first + middle), square_of(p->from_second + middle));
    int rule = choose(p->table, gap / (radius * radius));
    if (rule < 0 && radius > p->shortest) {
        outer(p, a, (a + b) / 2);
        outer(p, (a + b) / 2, b);
        return;
    }
    rule = rule < 0 ? p->table->count - 1 : rule;
    const double *points = p->table->points;
    for (const double *q = points + 3 * p->table->starts[rule]; q < points + 3 * p->table->starts[rule + 1]; q += 3) {
        const double s = a + (b - a) * q[1];
        double P[WIDEST];
        potentials inner;
        segment(p->table, p->from_first + s * p->step, p->from_second + s * p->step, p->half, p->orientation, p->same,
                p->trials, &inner);
        legendre(p->direction * (2 * s - 1), p->tests, P);
        for (int i = 0; i < p->tests; i++) {
            const double weight = 2 * radius * q[2] * ROOTS[i] * P[i];
            for (int j = 0; j < p->tests; j++)
                p->V[i * p->tests + j] += weight * inner.single[j];
            for (int j = 0; j < p->trials && !p->same; j++)
                p->K[i * p->trials + j] += weight * inner.dipole[j];
        }
    }
}

/* Blocks of V (tests × tests) and K (tests × trials) between each facet in `rows` and those listed for it. */
int galerkin(int64_t rule_count, const int64_t *rule_starts, const double *reach, const double *rule_points,
             const double *corners, const double *orientation, int64_t tests, int64_t trials, int64_t count,
             const int64_t *rows, const int64_t *starts, const int64_t *columns, double *V, double *K)
{
    const rules table = {rule_count, rule_starts, reach, rule_points};
    for (int64_t r = 0; r < count; r++)
        for (int64_t e = starts[r]; e < starts[r + 1]; e++) {
            const double *x = corners + 4 * rows[r], *y = corners + 4 * columns[e];
            const number half = (point_at(y + 2) - point_at(y)) / 2, step = point_at(x + 2) - point_at(x);
            const double length = sqrt(square_of(step));
            const number middle = point_at(x) + step / 2;
            const double gap = fmin(square_of(middle - point_at(y)), square_of(middle - point_at(y + 2)));
            /* Close pairs are integrated from both ends to the middle, so that s is exact near either end. */
            const int ends = choose(&table, 4 * gap / (length * length)) < 0 ? 2 : 1;
            for (int end = 0; end < ends; end++) {
                const number start = point_at(x + 2 * end);
                const pair p = {&table, start - point_at(y), start - point_at(y + 2), end ? -step : step, half,
                                orientation[columns[e]], end ? -1 : 1, length,
                                1e-6 * fmin(length, sqrt(square_of(half))) + 1e-15 * length,
                                rows[r] == columns[e], tests, trials, V + e * tests * tests, K + e * tests * trials};
                outer(&p, 0, 1.0 / ends);
            }
        }
    return 0;
}

#else

static double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static void cross(const double *a, const double *b, double *out)
{
    for (int i = 0; i < 3; i++)
        out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}

/* In closed form. With the height z of x over the plane, and for each edge its outward normal m in the plane, its
 * distance t from the foot of x, and L = ∫ ds/r along it, Gauss's theorem in the plane gives
 *     ∫ 1/r = Σ t L − z Ω,    ∫ ξ/r = Σ m ∫ r ds,    ∫ ξ z/r³ = −z Σ m L,
 * where ξ = y − foot, and Ω = ∫ z/r³ is the solid angle. */
static void triangle(double to[3][3], const double *normal, double signed_area, int on_it, potentials *out)
{
    const double z = on_it ? 0 : -dot(to[0], normal), turn = copysign(1, signed_area);
    double r[3], along[3][3], m[3][3], t[3], L[3], E[3], rise[3], length[3], across[3];
    for (int v = 0; v < 3; v++)
        r[v] = sqrt(dot(to[v], to[v]));
    const double below = r[0] * r[1] * r[2] + dot(to[0], to[1]) * r[2] + dot(to[1], to[2]) * r[0] + dot(to[2], to[0]) * r[1];
    const double angle = on_it ? -2 * M_PI : 2 * atan2(2 * fabs(signed_area) * z, below);
    double plain = -z * angle;
    for (int e = 0; e < 3; e++) { /* edge e lies opposite vertex e */
        const int a = (e + 1) % 3, b = (e + 2) % 3;
        for (int i = 0; i < 3; i++)
            along[e][i] = to[b][i] - to[a][i];
        length[e] = sqrt(dot(along[e], along[e]));
        for (int i = 0; i < 3; i++)
            along[e][i] /= length[e];
        cross(along[e], normal, across);
        for (int i = 0; i < 3; i++)
            m[e][i] = turn * across[i];
        t[e] = dot(m[e], to[a]);
        const double first = dot(along[e], to[a]), last = first + length[e];
        const double off = t[e] * t[e] + z * z + 1e-60 * length[e] * length[e];
        /* (r + s)(r − s) = off: use whichever factor does not cancel */
        const double upper = last > 0 ? r[b] + last : off / (r[b] - last + 1e-30 * length[e]);
        const double lower = first > 0 ? r[a] + first : off / (r[a] - first + 1e-30 * length[e]);
        L[e] = log(upper / lower);
        E[e] = (last * r[b] - first * r[a] + off * L[e]) / 2;
        rise[e] = r[b] - r[a];
        plain += t[e] * L[e];
    }
    for (int k = 0; k < 3; k++) { /* the density is at_foot + slope·ξ */
        const double steep = length[k] / (2 * fabs(signed_area)), at_foot = steep * t[k];
        double single = at_foot * plain, dipole = at_foot * angle, gradient[3];
        for (int i = 0; i < 3; i++)
            gradient[i] = -steep * m[k][i] * plain;
        for (int e = 0; e < 3; e++) {
            const double slope_out = -steep * dot(m[k], m[e]), slope_along = -steep * dot(m[k], along[e]);
            single += slope_out * E[e];
            dipole -= z * slope_out * L[e];
            for (int i = 0; i < 3; i++)
                gradient[i] -= m[e][i] * ((at_foot + slope_out * t[e]) * L[e] + slope_along * rise[e]);
        }
        out->single[k] = single / (4 * M_PI);
        out->dipole[k] = dipole / (4 * M_PI);
        for (int i = 0; i < 3; i++)
            out->gradient[k][i] = (gradient[i] - dipole * normal[i]) / (4 * M_PI);
    }
}

static void facet(const rules *table, const double *x, const double *y, const double *normal, int on_it, int width,
                  potentials *out)
{
    double to[3][3], first[3], second[3], twice[3], middle[3];
    for (int i = 0; i < 3; i++) {
        for (int v = 0; v < 3; v++)
            to[v][i] = y[3 * v + i] - x[i];
        first[i] = y[3 + i] - y[i], second[i] = y[6 + i] - y[i];
        middle[i] = (to[0][i] + to[1][i] + to[2][i]) / 3;
    }
    cross(first, second, twice);
    const double area = dot(twice, normal) / 2;
    /* The closed form cancels far from the triangle. */
    const int rule = choose(table, dot(middle, middle) / fmax(dot(first, first), dot(second, second)));
    if (rule < 0) {
        triangle(to, normal, area, on_it, out);
        return;
    }
    memset(out, 0, sizeof *out);
    for (const double *p = table->points + 4 * table->starts[rule]; p < table->points + 4 * table->starts[rule + 1]; p += 4) {
        double gap[3];
        for (int i = 0; i < 3; i++)
            gap[i] = p[0] * to[0][i] + p[1] * to[1][i] + p[2] * to[2][i];
        const double inverse = 1 / sqrt(dot(gap, gap)), single = p[3] * fabs(area) / (4 * M_PI) * inverse;
        const double steep = single * inverse * inverse, dipole = -steep * dot(gap, normal);
        for (int k = 0; k < width; k++) {
            out->single[k] += p[k] * single;
            out->dipole[k] += p[k] * dipole;
            for (int i = 0; i < 3; i++)
                out->gradient[k][i] += p[k] * steep * gap[i];
        }
    }
}

#endif

/* Add the potentials of the listed facets at `per_item` points for each item. `densities` is [facet][channel][width].
 * With `homes`, each item's points lie on that facet, and the result is the gradient of each channel's single layer
 * from inside. Otherwise it is the single layer of the first channel plus the double layer of the second. */
int near_field(int64_t rule_count, const int64_t *rule_starts, const double *reach, const double *rule_points,
               const double *corners, const double *normals, int64_t channels, int64_t width, const double *densities,
               int64_t items, int64_t per_item, const double *points, const int64_t *homes, const int64_t *starts,
               const int64_t *facets, double *values)
{
    const rules table = {rule_count, rule_starts, reach, rule_points};
    for (int64_t item = 0; item < items; item++)
        for (int64_t e = starts[item]; e < starts[item + 1]; e++)
            for (int64_t p = item * per_item; p < (item + 1) * per_item; p++) {
                const int64_t f = facets[e];
                const double *density = densities + f * channels * width;
                potentials one;
                facet(&table, points + p * DIM, corners + f * DIM * DIM, normals + f * DIM, homes && homes[item] == f,
                      width, &one);
                for (int k = 0; k < width && !homes; k++)
                    values[p] += density[k] * one.single[k] + density[width + k] * one.dipole[k];
                for (int c = 0; c < channels && homes; c++)
                    for (int k = 0; k < width; k++)
                        for (int i = 0; i < DIM; i++)
                            values[(p * channels + c) * DIM + i] += density[c * width + k] * one.gradient[k][i];
            }
    return 0;
}
