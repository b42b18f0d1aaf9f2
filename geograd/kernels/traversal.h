// Walking a line through the cells between knot planes.

template <int Dim> struct Line {
    Wide intercept[Dim], direction[Dim];  // the direction has any length
    Mask valid;
};

// What a basis sums along a line. t is the length from the entry point; gradients are per cell width.
template <int Dim> struct Integrals {
    Real value;          // of f
    Real gradient[Dim];  // of grad f
    Real moment[Dim];    // of t grad f
};

// Cell c along an axis is reached by the coefficients c - Degree to c.
template <int Dim, int Degree> struct Walk {
    Real unit[Dim];  // the direction at length one
    Real inverse_norm;
    Real entry;  // signed length from the intercept to the entry point

    Real slope[Dim], inverse_slope[Dim];  // cells per length, and length per cell
    Real start[Dim];                      // of the entry point within its cell
    Real start_along[Dim];                // the same, from the side that the line enters by
    Real first_crossing[Dim];
    Int step[Dim], past_end[Dim];
    Index strides[Dim];  // what a step adds to the offset
    Index to_rear;       // from a cell's lowest coefficient to its rearmost

    Int tap[Dim];  // the lowest coefficient that reaches the current cell
    Index offset;
    Real moved[Dim];    // cells since the entry
    Mask crossed[Dim];  // the axis whose plane led into the current cell
    Mask leaving[Dim];  // the axis whose plane leads out of it, after find_exit
    Mask active;
    Real t;

    // The set-up is in double precision: an intercept may be 1e5 cells away, and where a line
    // crosses a plane that it nearly lies in depends on the last digits of its position.
    GG_INLINE Walk(const Lattice& lattice, const Line<Dim>& line) {
        constexpr double kNudge = 1e-10;  // a line in a plane belongs to the cell above, whatever the rounding
        constexpr double kNeverZero = 1e-20;
        Wide squared = 0.0;
        GG_UNROLL for (int a = 0; a < Dim; ++a) squared = squared + line.direction[a] * line.direction[a];
        const Wide scale = 1.0 / root(squared);
        inverse_norm = to_real(scale);

        Wide position[Dim], rate[Dim], pace[Dim], enters[Dim], t_in = -1e300, t_out = 1e300;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const double per_length = 1 / lattice.spacing[a];
            const Wide component = line.direction[a] * scale + kNeverZero;
            unit[a] = to_real(component);
            position[a] = (line.intercept[a] - lattice.origin[a]) * per_length + (0.5 * (Degree + 1) + kNudge);
            rate[a] = component * per_length;
            pace[a] = 1.0 / rate[a];
            const Wide low = (0.0 - position[a]) * pace[a];
            const Wide high = (double(lattice.size[a] + Degree) - position[a]) * pace[a];
            enters[a] = smaller(low, high);
            t_in = larger(enters[a], t_in);
            t_out = smaller(larger(low, high), t_out);
        }
        active = both(line.valid, less(Real{}, to_real(t_out - t_in)));
        if (!any_lane(active)) return;

        entry = only(active, to_real(t_in));
        t = Real{};
        offset = to_rear = Index{};
        long long stride = 1;
        Mask unassigned = active;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Wide at = position[a] + t_in * rate[a];
            const Wide cell = smaller(larger(round_down(at), Wide(0.0)), Wide(lattice.size[a] + Degree - 1.0));
            const Wide to_low = (cell - at) * pace[a];
            // Lanes that miss may hold anything, so they are zeroed before they meet a sum.
            first_crossing[a] = only(active, to_real(larger(to_low, to_low + pace[a])));
            start[a] = only(active, to_real(at - cell));
            slope[a] = only(active, to_real(rate[a]));
            inverse_slope[a] = only(active, to_real(pace[a]));
            const Mask rising = less(Real{}, slope[a]);
            step[a] = choose(rising, Int{} + 1, Int{} - 1);
            start_along[a] = choose(rising, start[a], 1.f - start[a]);
            past_end[a] = choose(rising, Int{} + lattice.size[a], Int{} - (Degree + 1));
            tap[a] = to_int(to_real(cell)) - Degree;
            moved[a] = Real{};
            strides[a] = to_index(step[a]) * index_of(stride);
            offset += to_index(tap[a]) * index_of(stride);
            to_rear += choose(rising, Index{}, index_of(Degree * stride));
            stride *= lattice.size[a];
            crossed[a] = both(unassigned, at_most(to_real(t_in - enters[a]), Real{}));
            unassigned = unless(unassigned, crossed[a]);
        }
    }

    // Finds where the current cell ends. Crossings are counted from the entry, not summed, so
    // that rounding does not build up along the line.
    GG_INLINE Real find_exit() {
        Real next[Dim];
        GG_UNROLL for (int a = 0; a < Dim; ++a) next[a] = first_crossing[a] + moved[a] * inverse_slope[a];
        Real nearest = next[0];
        GG_UNROLL for (int a = 1; a < Dim; ++a) nearest = smaller(nearest, next[a]);
        Mask undecided = active;
        GG_UNROLL for (int a = 0; a < Dim - 1; ++a) {
            leaving[a] = both(undecided, at_most(next[a], nearest));
            undecided = unless(undecided, leaving[a]);
        }
        leaving[Dim - 1] = undecided;
        return choose(active, nearest, t);
    }

    // Exactly one index moves, and the end is tested on integers: no input can hang the walk or
    // lead it off the grid.
    GG_INLINE void advance(Real exit) {
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Int move = only(leaving[a], step[a]);
            tap[a] += move;
            moved[a] += to_real(move);
            offset += only(leaving[a], strides[a]);
            active = unless(active, equal(tap[a], past_end[a]));
            crossed[a] = leaving[a];
        }
        t = exit;
    }

    // Position within the current cell, from 0 to 1.
    GG_INLINE Real local(int a, Real at) const { return (start[a] - moved[a]) + at * slope[a]; }

    // The same, counted from the side that the line enters by.
    GG_INLINE Real progress(int a, Real at) const {
        return (start_along[a] - moved[a] * to_real(step[a])) + at * (slope[a] * to_real(step[a]));
    }

    GG_INLINE Footprint<Dim, Degree + 1> footprint(const Lattice& lattice) const {
        return {lattice.size, tap, offset, active};
    }
};
