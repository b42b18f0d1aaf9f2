cmake_minimum_required(VERSION 3.18...3.30)
project(geograd LANGUAGES CXX)

option(GEOGRAD_SANITIZE "Build with AddressSanitizer" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
if(GEOGRAD_SANITIZE)
  add_compile_options(-fsanitize=address -fno-omit-frame-pointer)
  add_link_options(-fsanitize=address)
endif()

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_cpu NOMINSIZE geograd/kernels/cpu/module.cpp)
target_link_libraries(_cpu PRIVATE Threads::Threads)

# The loops are built once per instruction set, and the module picks one at run time.
function(add_loops name)
  add_library(${name} OBJECT geograd/kernels/cpu/loops.cpp)
  target_compile_definitions(${name} PRIVATE GG_BUILD=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(_cpu PRIVATE ${name})
endfunction()

add_loops(scalar)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT MSVC AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_loops(avx2 -DGG_VECTOR -ffp-contract=fast -mavx2 -mfma)
  add_loops(avx512 -DGG_VECTOR -ffp-contract=fast -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_cpu PRIVATE GG_HAS_VECTOR_BUILDS)
endif()

install(TARGETS _cpu LIBRARY DESTINATION geograd)
