// What one packet of rays does in each operation. The launchers only decide which packet runs where.

template <int Dim> struct RayDerivatives {
    Real value, intercept[Dim], direction[Dim];
};

template <int Dim, int Degree> struct Tracer {
    using Walker = Walk<Dim, Degree>;
    using Shape = Basis<Dim, Degree>;

    template <class Rays>
    static GG_INLINE void project(const float* volume, const Lattice& lattice, const Rays& rays, float* values) {
        const Walker walk(lattice, rays.line);
        const Real value = any_lane(walk.active) ? Shape::template integrate<false>(volume, lattice, walk).value : Real{};
        rays.write(values, value);
    }

    template <class Rays>
    static GG_INLINE void backproject(float* volume, const Lattice& lattice, const Rays& rays, const float* values) {
        const Walker walk(lattice, rays.line);
        if (any_lane(walk.active)) Shape::spread(volume, lattice, walk, rays.read(values));
    }

    static GG_INLINE void ray_gradients(
        const float* volume, const Lattice& lattice, const ListedRays<Dim>& rays, float* values, float* d_intercepts,
        float* d_directions) {
        const RayDerivatives<Dim> d = differentiate(volume, lattice, rays.line);
        rays.write(values, d.value);
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            rays.write(d_intercepts + a, d.intercept[a], Dim);
            rays.write(d_directions + a, d.direction[a], Dim);
        }
    }

    // Adds the derivative of <cotangent, values> in the view's 12 numbers to `sums`.
    static GG_INLINE void view_gradient(
        const float* volume, const Lattice& lattice, const Detector& detector, const ViewRays<Dim>& rays,
        const float* cotangent, Real (&sums)[12]) {
        Real d_view[12];
        differentiate_view(volume, lattice, detector, rays, d_view);
        const Real weight = rays.read(cotangent);
        GG_UNROLL for (int i = 0; i < 12; ++i) sums[i] += weight * d_view[i];
    }

    // The values, and their derivatives along each of the view's tangents: the arrays are
    // tangents[view][tangent][12] and derivatives[view][tangent][pixel].
    static GG_INLINE void view_jacobian(
        const float* volume, const Lattice& lattice, const Detector& detector, const ViewRays<Dim>& rays, int view,
        const float* tangents, int tangent_count, float* values, float* derivatives) {
        Real d_view[12];
        rays.write(values, differentiate_view(volume, lattice, detector, rays, d_view));
        const long long pixels = (long long)detector.rows * detector.cols;
        for (int k = 0; k < tangent_count; ++k) {
            const long long column = (long long)view * tangent_count + k;
            Real along{};
            GG_UNROLL for (int i = 0; i < 12; ++i) along += d_view[i] * read_one(tangents + 12 * column + i);
            rays.write(derivatives + (column - view) * pixels, along);
        }
    }

  private:
    static GG_INLINE RayDerivatives<Dim> differentiate(const float* volume, const Lattice& lattice, const Line<Dim>& line) {
        const Walker walk(lattice, line);
        RayDerivatives<Dim> d{};
        if (!any_lane(walk.active)) return d;
        const Integrals<Dim> sums = Shape::template integrate<true>(volume, lattice, walk);
        Real shift[Dim], turn[Dim], shift_along{}, turn_along{};
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const float per_length = float(1 / lattice.spacing[a]);
            shift[a] = sums.gradient[a] * per_length, turn[a] = sums.moment[a] * per_length;
            shift_along += shift[a] * walk.unit[a], turn_along += turn[a] * walk.unit[a];
        }
        // Only motion across a line changes it. The turn is about the entry point, and moves to the intercept.
        d.value = sums.value;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Real across = shift[a] - shift_along * walk.unit[a];
            const Real about_intercept = turn[a] - turn_along * walk.unit[a] + walk.entry * across;
            d.intercept[a] = only(walk.active, across);
            d.direction[a] = only(walk.active, about_intercept * walk.inverse_norm);
        }
        return d;
    }

    static GG_INLINE Real differentiate_view(
        const float* volume, const Lattice& lattice, const Detector& detector, const ViewRays<Dim>& rays,
        Real (&d_view)[12]) {
        const RayDerivatives<Dim> d = differentiate(volume, lattice, rays.line);
        GG_UNROLL for (int i = 0; i < 12; ++i) d_view[i] = Real{};
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Real d_pixel = detector.cone ? d.direction[a] : d.intercept[a];
            d_view[a] = detector.cone ? d.intercept[a] - d.direction[a] : d.direction[a];
            d_view[3 + a] = d_pixel, d_view[6 + a] = d_pixel * rays.col, d_view[9 + a] = d_pixel * rays.row;
        }
        return d.value;
    }
};
