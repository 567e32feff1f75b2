cmake_minimum_required(VERSION 3.19)
project(casadi_penalty_kernel LANGUAGES CXX)

option(PENALTY_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(Threads REQUIRED)

function(ask_python variable code)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "${code}" OUTPUT_VARIABLE answer
                  OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${variable} "${answer}" PARENT_SCOPE)
endfunction()
ask_python(nanobind_ROOT "import nanobind; print(nanobind.cmake_dir())")
ask_python(EIGEN_HEADERS
  "from importlib.metadata import distribution as d; print(d('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3'))")
find_package(nanobind CONFIG REQUIRED)

if(MINGW)
  # A module must load without MinGW's own libraries. GCC spills AVX registers as if Windows aligned the stack for them.
  add_link_options(-static)
  add_compile_options($<$<CXX_COMPILER_ID:GNU>:-Wa,-muse-unaligned-vector-move>)
endif()

# Eigen's part is a third of the compile time and little of the run time, so the kernels share it.
add_library(eigen_part OBJECT linalg/eigen.cpp)
set_target_properties(eigen_part PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
target_include_directories(eigen_part PRIVATE .)
target_include_directories(eigen_part SYSTEM PRIVATE "${EIGEN_HEADERS}")
target_compile_definitions(eigen_part PRIVATE EIGEN_MPL2_ONLY)
target_compile_options(eigen_part PRIVATE -Wall -Wno-psabi -fno-math-errno -fno-trapping-math)
cmake_host_system_information(RESULT cores QUERY NUMBER_OF_LOGICAL_CORES)

# The other sources are built once for each instruction set, and __init__.py picks one at run time.
function(add_kernel name)
  nanobind_add_module(${name} NOMINSIZE NOSTRIP bindings/module.cpp bindings/subproblem.cpp bindings/iterate.cpp
                      bindings/evaluation.cpp bindings/controller.cpp)
  # As one file they take less work, since they share most headers; apart, they use more cores.
  if(cores LESS_EQUAL 4)
    set_target_properties(${name} PROPERTIES UNITY_BUILD ON)
  endif()
  target_include_directories(${name} PRIVATE .)
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE -Wall -Wno-psabi -fno-math-errno -fno-trapping-math -ffp-contract=fast ${ARGN})
  target_link_libraries(${name} PRIVATE eigen_part Threads::Threads ${CMAKE_DL_LIBS})
  if(PENALTY_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(eigen_part PRIVATE -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION casadi_penalty/kernel)
endfunction()

add_kernel(_portable)
# A Mac may build for the other kind of Mac.
if(CMAKE_OSX_ARCHITECTURES)
  set(processor "${CMAKE_OSX_ARCHITECTURES}")
else()
  set(processor "${CMAKE_SYSTEM_PROCESSOR}")
endif()
if(processor MATCHES "^(x86_64|AMD64)$")
  add_kernel(_avx2 -mavx2 -mfma)
  # Only old processors run the other, which is not worth a third more compile time.
  if(NOT PENALTY_SANITIZE)
    target_compile_options(_portable PRIVATE -O2)
  endif()
endif()

nanobind_add_module(_cpu bindings/cpu.cpp)
install(TARGETS _cpu LIBRARY DESTINATION casadi_penalty/kernel)
