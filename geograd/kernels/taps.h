// Reading the coefficients that reach into one cell. Those off the grid count as zero.

GG_INLINE Real splat(float a) { return a - Real{}; }

template <int Dim, int Taps> struct Footprint {
    static constexpr int kPlanes = Dim == 3 ? Taps : 1;
    using Patch = Real[Taps][Taps];

    const int (&size)[3];
    const Int (&first)[Dim];  // the lowest tap along each axis
    Index offset;             // of that tap in the array
    Mask active;

    // Calls work(k, patch) for each plane. Lanes that are not active get finite values of no meaning.
    template <class Work> GG_INLINE void each_plane(const float* data, Work work) const {
#ifdef GG_PACKETS
        if (GG_LIKELY(is_interior())) {
            const Offsets at(only(active, offset));
            GG_UNROLL for (int k = 0; k < kPlanes; ++k) {
                Patch patch;
                read_patch(data + k * plane_stride(), at, size[0], patch);
                work(k, patch);
            }
            return;
        }
#endif
        const Presence present(*this);
        GG_UNROLL for (int k = 0; k < kPlanes; ++k) {
            Patch patch;
            read_at_border(data, present, k, patch);
            work(k, patch);
        }
    }

    GG_INLINE void read(const float* data, Patch& patch) const {
        static_assert(kPlanes == 1);
        each_plane(data, [&](int, const Patch& found) GG_LAMBDA {
            GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i) patch[j][i] = found[j][i];
        });
    }

    GG_INLINE long long plane_stride() const { return (long long)size[0] * size[1]; }

    // Which taps are on the grid. A single tap always is, since the walk stays on the grid.
    struct Presence {
        Mask plane[kPlanes], row[Taps], column[Taps];
        GG_INLINE explicit Presence(const Footprint& f) {
            GG_UNROLL for (int k = 0; k < kPlanes; ++k)
                plane[k] = kPlanes > 1 ? both(f.active, within(f.first[Dim - 1] + k, f.size[2])) : f.active;
            GG_UNROLL for (int i = 0; i < Taps; ++i)
                row[i] = within(f.first[1] + i, f.size[1]), column[i] = within(f.first[0] + i, f.size[0]);
        }
        GG_INLINE Mask tap(int k, int j, int i) const {
            return Taps > 1 ? both(both(plane[k], row[j]), column[i]) : plane[k];
        }
        GG_INLINE void trim(int k, Patch& patch) const {
            GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
                patch[j][i] = only(tap(k, j, i), patch[j][i]);
        }
    };

    GG_INLINE void read_at_border(const float* data, const Presence& present, int k, Patch& patch) const {
        const Index at = offset + index_of(k * plane_stride());
#ifdef GG_PACKETS
        if (GG_LIKELY(fits(present.plane[k], at))) {
            read_patch(data, Offsets(only(present.plane[k], at)), size[0], patch);
            return present.trim(k, patch);
        }
#endif
        GG_UNROLL for (int j = 0; j < Taps; ++j) GG_UNROLL for (int i = 0; i < Taps; ++i)
            patch[j][i] = read_where(present.tap(k, j, i), data, at + index_of((long long)j * size[0] + i));
    }

    GG_INLINE bool is_on_grid() const {
        if constexpr (Taps == 1) return true;
        Int signs{};  // negative if a tap lies before the first coefficient, or after the last
        GG_UNROLL for (int a = 0; a < Dim; ++a) signs = signs | first[a] | ((size[a] - Taps) - first[a]);
        return !any_lane(both(active, is_negative(signs)));
    }

#ifdef GG_PACKETS
    // A patch moves as whole rows of four if it lies inside the array, even where a row wraps
    // round to the next; the taps that are off the grid are then zeroed.
    GG_INLINE bool fits(Mask lanes, Index at) const {
        const long long starts = plane_stride() * size[2] - (Taps - 1LL) * size[0] - 3;
        return starts > 0 && !any_lane(unless(lanes, within(at, int(starts))));
    }
    GG_INLINE bool is_interior() const {
        return is_on_grid() && fits(active, offset + index_of((kPlanes - 1) * plane_stride()));
    }
#endif
};
