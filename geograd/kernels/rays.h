// The two sources of lines. Each makes a packet of neighbouring rays, at most one per lane, and
// knows where those rays' numbers lie in an array.

template <int Dim> struct Packet {
    Line<Dim> line;
    long long first;  // the rays' places in an array are first + place
    Int place;

    GG_INLINE Real read(const float* values) const { return read_where(line.valid, values + first, to_index(place)); }
    GG_INLINE void write(float* values, Real value, int stride = 1) const {
        write_where(line.valid, values + first * stride, to_index(place * stride), value);
    }
};

template <int Dim> struct ListedRays : Packet<Dim> {
    GG_INLINE ListedRays(const double* intercepts, const double* directions, long long total, long long start) {
        const int count = total - start < kLanes ? int(total - start) : kLanes;
        this->first = start, this->place = lane_numbers();
        this->line.valid = within(this->place, count);
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            this->line.intercept[a] = load(intercepts + start * Dim + a, Dim, count);
            this->line.direction[a] = load(directions + start * Dim + a, Dim, count);
        }
    }
};

// A view is four 3-vectors: the source or direction, the detector's centre, and the steps to the
// next column and row.
template <int Dim> struct ViewRays : Packet<Dim> {
    Real col, row;  // counted from the detector's centre

    GG_INLINE ViewRays(const double* vectors, const Detector& detector, int view, Int rows, Int cols) {
        this->first = (long long)view * detector.rows * detector.cols, this->place = rows * detector.cols + cols;
        this->line.valid = both(within(rows, detector.rows), within(cols, detector.cols));
        const Wide u = to_wide(cols) - 0.5 * (detector.cols - 1), v = to_wide(rows) - detector.centre_row;
        col = to_real(u), row = to_real(v);
        const double* frame = vectors + 12LL * view;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Wide centre = frame[3 + a] + u * frame[6 + a] + v * frame[9 + a];
            this->line.intercept[a] = detector.cone ? Wide(frame[a]) : centre;
            this->line.direction[a] = detector.cone ? centre - frame[a] : Wide(frame[a]);
        }
    }
};
