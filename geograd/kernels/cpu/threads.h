// Sharing work between threads, in ways whose result does not depend on their timing.

#pragma once

#include <algorithm>
#include <atomic>
#include <system_error>
#include <thread>
#include <type_traits>
#include <vector>

#include "loops.h"

// Calls work(0) to work(count - 1), and with the thread's number too if it takes one.
// Threads are started afresh, which keeps forked processes safe.
template <class Work> void parallel_for(long long count, int threads, Work work) {
    std::atomic<long long> next{0};
    const auto drain = [&](int thread) {
        for (long long item; (item = next++) < count;) {
            if constexpr (std::is_invocable_v<Work, long long>) work(item);
            else work(item, thread);
        }
    };
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
        for (int i = 1; i < threads && i < count; ++i) helpers.emplace_back(drain, i);
    } catch (const std::system_error&) {
        // The threads that did start take over the rest.
    }
    drain(0);
    for (auto& helper : helpers) helper.join();
}
