// The builds of loops.cpp, and which of them this processor can run.

#pragma once

#include <string>
#include <vector>
#ifdef _MSC_VER
#include <intrin.h>
#endif

#include "loops.h"

struct Build {
    std::string name;
    const Loops& (*loops)(int dim, int degree);
};

#ifdef GG_HAS_avx2
inline bool runs_avx2() {
#ifdef _MSC_VER
    int basic[4], extended[4];
    __cpuid(basic, 1), __cpuidex(extended, 7, 0);
    const bool saves_registers = (basic[2] >> 27 & 1) && (_xgetbv(0) & 6) == 6;
    return saves_registers && (basic[2] >> 12 & 1) && (extended[1] >> 5 & 1);  // FMA and AVX2
#else
    __builtin_cpu_init();  // this runs in a static initializer, which on macOS may come before the runtime's own
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
}
#endif

// Slowest first.
inline std::vector<Build> usable_builds() {
    std::vector<Build> builds{{"scalar", scalar::loops}};
#ifdef GG_HAS_simd128
    builds.push_back({"simd128", simd128::loops});
#endif
#ifdef GG_HAS_avx2
    if (runs_avx2()) builds.push_back({"avx2", avx2::loops});
#endif
#ifdef GG_HAS_avx512
    if (runs_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        builds.push_back({"avx512", avx512::loops});
#endif
    return builds;
}
