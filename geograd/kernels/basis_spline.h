// Linear and quadratic B-splines. Within a cell they are a polynomial along the line, which
// Gauss-Legendre quadrature integrates exactly.

template <int Points> struct Gauss;  // on [0, 1]
template <> struct Gauss<2> {
    static GG_INLINE float node(int g) { return g == 0 ? 0.21132486541f : 0.78867513459f; }
    static GG_INLINE float weight(int) { return 0.5f; }
};
template <> struct Gauss<3> {
    static GG_INLINE float node(int g) { return g == 0 ? 0.11270166538f : g == 1 ? 0.5f : 0.88729833462f; }
    static GG_INLINE float weight(int g) { return g == 1 ? 0.44444444444f : 0.27777777778f; }
};

// The spline across one cell of one axis, as a polynomial in the position x within the cell.
// Weights are `Degree` times too large, which saves multiplications; `Basis` makes up for it.
template <int Degree> struct Piece;
template <> struct Piece<1> {
    Real constant, linear;
    GG_INLINE void fit(const Real (&c)[2]) { constant = c[0], linear = c[1] - c[0]; }
    GG_INLINE Real value(Real x) const { return constant + x * linear; }
    GG_INLINE Real derivative(Real) const { return linear; }
    static GG_INLINE void weights(Real x, Real (&w)[2]) { w[0] = 1.f - x, w[1] = x; }
    static GG_INLINE void derivative_weights(Real, Real (&w)[2]) { w[0] = splat(-1.f), w[1] = splat(1.f); }
};
template <> struct Piece<2> {
    Real middle, linear, square;
    GG_INLINE void fit(const Real (&c)[3]) { middle = c[1], linear = c[1] - c[0], square = (c[2] - c[1]) - linear; }
    GG_INLINE Real value(Real x) const { return (middle + (x - 0.5f) * linear) + (0.5f * x * x) * square; }
    GG_INLINE Real derivative(Real x) const { return linear + x * square; }
    static GG_INLINE void weights(Real x, Real (&w)[3]) {
        w[2] = x * x, w[0] = (1.f - x) * (1.f - x), w[1] = (2.f - w[0]) - w[2];
    }
    static GG_INLINE void derivative_weights(Real x, Real (&w)[3]) {
        w[2] = x + x, w[0] = w[2] - 2.f, w[1] = -(w[0] + w[2]);
    }
};

template <int Dim, int Degree> struct Basis {
    static constexpr int kTaps = Degree + 1, kPlanes = Dim == 3 ? kTaps : 1, kPoints = Degree + 1;
    // Three points are exact up to the fifth power. A quadratic spline in 3D reaches the sixth, through its
    // x² y² z² term alone, and adding what the rule misses of that costs less than a fourth point.
    static constexpr bool kHasRemainder = Dim * Degree == 6;
    static constexpr float kRemainder = 1.f / 2800 / 8;  // times the second difference along every axis
    static constexpr float kScale = Degree == 2 ? 1.f / (1 << Dim) : 1.f;
    using Rule = Gauss<kPoints>;
    using Axis = Piece<Degree>;

    static GG_INLINE Real dot(const Real (&a)[kTaps], const Real (&b)[kTaps]) {
        Real sum = a[0] * b[0];
        GG_UNROLL for (int i = 1; i < kTaps; ++i) sum += a[i] * b[i];
        return sum;
    }

    template <bool Derivatives>
    static GG_INLINE Integrals<Dim> integrate(const float* volume, const Lattice& lattice, const Walk<Dim, Degree>& walk) {
        if constexpr (!Derivatives) return trace<Dim>(volume, lattice, walk);
        // The spline is zero at both ends of the line, so its derivative along the line integrates to zero, and
        // times t to minus the value. That gives the dearest derivative, in x, unless the line hardly moves in x.
        Real speed{};
        GG_UNROLL for (int a = 0; a < Dim; ++a) speed += walk.slope[a] * walk.slope[a];
        if (any_lane(both(walk.active, less(walk.slope[0] * walk.slope[0], 0.03f * speed)))) return trace<0>(volume, lattice, walk);
        Integrals<Dim> sums = trace<1>(volume, lattice, walk);
        sums.moment[0] = sums.value;
        GG_UNROLL for (int a = 1; a < Dim; ++a)
            sums.gradient[0] += walk.slope[a] * sums.gradient[a], sums.moment[0] += walk.slope[a] * sums.moment[a];
        sums.gradient[0] *= -walk.inverse_slope[0], sums.moment[0] *= -walk.inverse_slope[0];
        return sums;
    }

    // With the derivatives from axis `First` on.
    template <int First>
    static GG_TRACE Integrals<Dim> trace(const float* volume, const Lattice& lattice, Walk<Dim, Degree> walk) {
        Integrals<Dim> sums{};
        do {
            const Real exit = walk.find_exit(), length = exit - walk.t;
            Real t[kPoints], x[kPoints], wy[kPoints][kTaps], dwy[kPoints][kTaps], wz[kPoints][kTaps], dwz[kPoints][kTaps];
            GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                t[g] = walk.t + length * Rule::node(g), x[g] = walk.local(0, t[g]);
                Axis::weights(walk.local(1, t[g]), wy[g]), Axis::derivative_weights(walk.local(1, t[g]), dwy[g]);
                Axis::weights(walk.local(Dim - 1, t[g]), wz[g]), Axis::derivative_weights(walk.local(Dim - 1, t[g]), dwz[g]);
            }
            // Plane by plane, so that few coefficients are live at once. The compiler drops an unused gradient.
            Real value[kPoints], gradient[kPoints][3], bend[kPlanes];
            walk.footprint(lattice).each_plane(volume, [&](int k, const Real (&patch)[kTaps][kTaps]) GG_LAMBDA {
                Axis rows[kTaps];
                GG_UNROLL for (int j = 0; j < kTaps; ++j) rows[j].fit(patch[j]);
                if constexpr (kHasRemainder) bend[k] = (rows[0].square + rows[2].square) - 2.f * rows[1].square;
                GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                    Real row[kTaps], row_dx[kTaps];
                    GG_UNROLL for (int j = 0; j < kTaps; ++j) row[j] = rows[j].value(x[g]), row_dx[j] = rows[j].derivative(x[g]);
                    const auto add = [&](Real& sum, Real term, Real weight) GG_LAMBDA {
                        sum = Dim == 2 ? term : k == 0 ? term * weight : sum + term * weight;
                    };
                    add(value[g], dot(row, wy[g]), wz[g][k]);
                    add(gradient[g][0], dot(row_dx, wy[g]), wz[g][k]);
                    add(gradient[g][1], dot(row, dwy[g]), wz[g][k]);
                    add(gradient[g][2], dot(row, wy[g]), dwz[g][k]);
                }
            });
            GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                const Real share = length * (Degree * kScale * Rule::weight(g));  // x took no weights
                sums.value += share * value[g];
                GG_UNROLL for (int a = First; a < Dim; ++a)
                    sums.gradient[a] += share * gradient[g][a], sums.moment[a] += (share * t[g]) * gradient[g][a];
            }
            if constexpr (kHasRemainder) {
                const Real span = volume_spanned(walk, length);
                const Real missed = kRemainder * ((bend[0] + bend[2]) - 2.f * bend[1]) * length * span;
                sums.value += missed * span;
                GG_UNROLL for (int a = First; a < Dim; ++a)
                    sums.moment[a] += missed * (2.f * length * length * length) * (walk.slope[(a + 1) % 3] * walk.slope[(a + 2) % 3]);
            }
            walk.advance(exit);
        } while (any_lane(walk.active));
        return sums;
    }

    static GG_TRACE void spread(float* volume, const Lattice& lattice, Walk<Dim, Degree> walk, Real value) {
        Carry<Dim, Degree> carry;
        do {
            const Real exit = walk.find_exit(), length = exit - walk.t, amount = length * value;
            Real w[kPoints][Dim][kTaps];
            GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                // The spline is symmetric, so measuring along the line orders the weights as the carry does.
                GG_UNROLL for (int a = 0; a < Dim; ++a)
                    Axis::weights(walk.progress(a, walk.t + length * Rule::node(g)), w[g][a]);
                GG_UNROLL for (int j = 0; j < kTaps; ++j) w[g][1][j] *= amount * (kScale * Rule::weight(g));
            }
            Real missed{};
            if constexpr (kHasRemainder) missed = kRemainder * amount * volume_spanned(walk, length) * volume_spanned(walk, length);
            GG_UNROLL for (int k = 0; k < kPlanes; ++k) GG_UNROLL for (int j = 0; j < kTaps; ++j) {
                Real row[kPoints];
                GG_UNROLL for (int g = 0; g < kPoints; ++g) row[g] = Dim == 3 ? w[g][Dim - 1][k] * w[g][1][j] : w[g][1][j];
                GG_UNROLL for (int i = 0; i < kTaps; ++i) {
                    Real sum = carry.brought_along(walk, k, j, i);
                    GG_UNROLL for (int g = 0; g < kPoints; ++g) sum += row[g] * w[g][0][i];
                    if constexpr (kHasRemainder) sum += (difference(k) * difference(j) * difference(i)) * missed;
                    carry.sum[k][j][i] = sum;
                }
            }
            carry.unload(volume, lattice, walk);
            walk.advance(exit);
        } while (any_lane(walk.active));
    }

  private:
    static GG_INLINE float difference(int tap) { return tap == 1 ? -2.f : 1.f; }
    static GG_INLINE Real volume_spanned(const Walk<Dim, Degree>& walk, Real length) {
        return (walk.slope[0] * walk.slope[1] * walk.slope[Dim - 1]) * (length * length * length);
    }
};
