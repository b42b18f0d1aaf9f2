// Arguments that cross from Python by value. geograd/backends/arguments.py mirrors their layout.

// Where the coefficients sit, in (x, y, z) order. An image has size[2] == 1.
struct Lattice {
    double origin[3];  // centre of the first coefficient
    double spacing[3];
    int size[3];
    int unused;
};

struct Detector {
    double centre_row;  // a launch may cover a band of rows, whose middle is not the detector's
    int views, rows, cols;
    int cone;  // whether a view's first vector is a source, or else a direction
};
