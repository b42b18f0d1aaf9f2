// The two sources of lines. Each makes a packet: `count` neighbouring rays, at most one per lane.

template <int Dim> struct ListedRays {
    Line<Dim> line;
    long long first;  // of the packet, among all rays
    int count;

    GG_INLINE ListedRays(const double* intercepts, const double* directions, long long total, long long start)
        : first(start), count(total - start < kLanes ? int(total - start) : kLanes) {
        line.valid = within(lane_numbers(), count);
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            line.intercept[a] = load(intercepts + first * Dim + a, Dim, count);
            line.direction[a] = load(directions + first * Dim + a, Dim, count);
        }
    }
};

// A view is four 3-vectors: the source or direction, the detector's centre, and the steps to the
// next column and row. Pixels are numbered row by row.
template <int Dim> struct ViewRays {
    Line<Dim> line;
    long long first;
    int count;
    Real col, row;  // counted from the detector's centre

    GG_INLINE ViewRays(const double* vectors, const Detector& detector, int view, int pixel) {
        const int pixels = detector.rows * detector.cols;
        first = (long long)view * pixels + pixel;
        count = pixels - pixel < kLanes ? pixels - pixel : kLanes;
        line.valid = within(lane_numbers(), count);
        const Wide number = to_wide(lane_numbers() + pixel);
        const Wide whole_rows = round_down((number + 0.5) * (1.0 / detector.cols));
        const Wide u = number - whole_rows * double(detector.cols) - 0.5 * (detector.cols - 1);
        const Wide v = whole_rows - detector.centre_row;
        col = to_real(u), row = to_real(v);
        const double* frame = vectors + 12LL * view;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Wide centre = frame[3 + a] + u * frame[6 + a] + v * frame[9 + a];
            line.intercept[a] = detector.cone ? Wide(frame[a]) : centre;
            line.direction[a] = detector.cone ? centre - frame[a] : Wide(frame[a]);
        }
    }
};
