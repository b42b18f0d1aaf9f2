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
template <> struct Gauss<4> {
    static GG_INLINE float node(int g) {
        return g == 0 ? 0.06943184420f : g == 1 ? 0.33000947821f : g == 2 ? 0.66999052179f : 0.93056815580f;
    }
    static GG_INLINE float weight(int g) { return g == 0 || g == 3 ? 0.17392742257f : 0.32607257743f; }
};

// The spline across one cell of one axis, as a polynomial in the position x within the cell.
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
    Real constant, linear, square;
    GG_INLINE void fit(const Real (&c)[3]) {
        linear = c[1] - c[0];
        constant = c[0] + 0.5f * linear;
        square = 0.5f * (c[0] + c[2]) - c[1];
    }
    GG_INLINE Real value(Real x) const { return constant + x * (linear + x * square); }
    GG_INLINE Real derivative(Real x) const { return (linear + x * square) + x * square; }
    static GG_INLINE void weights(Real x, Real (&w)[3]) {
        w[2] = 0.5f * x * x;
        w[0] = (w[2] + 0.5f) - x;
        w[1] = (x + 0.5f) - 2.f * w[2];
    }
    static GG_INLINE void derivative_weights(Real x, Real (&w)[3]) { w[0] = x - 1.f, w[1] = 1.f - 2.f * x, w[2] = x; }
};

template <int Dim, int Degree> struct Basis {
    static constexpr int kTaps = Degree + 1, kPlanes = Dim == 3 ? kTaps : 1, kPoints = Dim * Degree / 2 + 1;
    using Rule = Gauss<kPoints>;
    using Axis = Piece<Degree>;

    static GG_INLINE Real dot(const Real (&a)[kTaps], const Real (&b)[kTaps]) {
        Real sum = a[0] * b[0];
        GG_UNROLL for (int i = 1; i < kTaps; ++i) sum += a[i] * b[i];
        return sum;
    }

    template <bool Derivatives>
    static GG_TRACE Integrals<Dim> integrate(const float* volume, const Lattice& lattice, Walk<Dim, Degree> walk) {
        Integrals<Dim> sums{};
        do {
            const Real exit = walk.find_exit(), length = exit - walk.t;
            Axis rows[kPlanes][kTaps];
            Real block[kPlanes][kTaps][kTaps];
            walk.footprint(lattice).read(volume, block);
            GG_UNROLL for (int k = 0; k < kPlanes; ++k) GG_UNROLL for (int j = 0; j < kTaps; ++j)
                rows[k][j].fit(block[k][j]);
            Real cell_value{};
            GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                const Real t = walk.t + length * Rule::node(g);
                Real gradient[3];
                cell_value += Rule::weight(g) * evaluate(rows, walk, t, gradient);
                GG_UNROLL for (int a = 0; a < Dim && Derivatives; ++a) {
                    const Real share = length * Rule::weight(g);
                    sums.gradient[a] += share * gradient[a];
                    sums.moment[a] += (share * t) * gradient[a];
                }
            }
            sums.value += length * cell_value;
            walk.advance(exit);
        } while (any(walk.active));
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
                GG_UNROLL for (int j = 0; j < kTaps; ++j) w[g][1][j] *= amount * Rule::weight(g);
            }
            GG_UNROLL for (int k = 0; k < kPlanes; ++k) GG_UNROLL for (int j = 0; j < kTaps; ++j)
                GG_UNROLL for (int g = 0; g < kPoints; ++g) {
                    const Real row = Dim == 3 ? w[g][Dim - 1][k] * w[g][1][j] : w[g][1][j];
                    GG_UNROLL for (int i = 0; i < kTaps; ++i) carry.sum[k][j][i] += row * w[g][0][i];
                }
            carry.unload(volume, lattice, walk);
            walk.advance(exit);
        } while (any(walk.active));
    }

  private:
    // The value and gradient at one point, axis by axis. The compiler drops an unused gradient.
    static GG_INLINE Real evaluate(
        const Axis (&rows)[kPlanes][kTaps], const Walk<Dim, Degree>& walk, Real t, Real (&gradient)[3]) {
        const Real x = walk.local(0, t), y = walk.local(1, t);
        Real wy[kTaps], dwy[kTaps], plane[kTaps], plane_dx[kTaps], plane_dy[kTaps];
        Axis::weights(y, wy);
        Axis::derivative_weights(y, dwy);
        GG_UNROLL for (int k = 0; k < kPlanes; ++k) {
            Real row[kTaps], row_dx[kTaps];
            GG_UNROLL for (int j = 0; j < kTaps; ++j) row[j] = rows[k][j].value(x), row_dx[j] = rows[k][j].derivative(x);
            plane[k] = dot(row, wy), plane_dx[k] = dot(row_dx, wy), plane_dy[k] = dot(row, dwy);
        }
        if constexpr (Dim == 2) {
            gradient[0] = plane_dx[0], gradient[1] = plane_dy[0];
            return plane[0];
        } else {
            Real wz[kTaps], dwz[kTaps];
            Axis::weights(walk.local(2, t), wz);
            Axis::derivative_weights(walk.local(2, t), dwz);
            gradient[0] = dot(plane_dx, wz), gradient[1] = dot(plane_dy, wz), gradient[2] = dot(plane, dwz);
            return dot(plane, wz);
        }
    }
};
