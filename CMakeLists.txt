# Builds the optional kernel for CPUs. `pip install .` runs this, and goes on without the kernel if it fails.
cmake_minimum_required(VERSION 3.20...4.1)
project(jspn LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(kernel jspn/engine/native/kernel)
add_compile_options(-Wall -Wextra -ffp-contract=fast -fno-math-errno -fno-trapping-math -fno-strict-aliasing)

add_library(binding OBJECT
  ${kernel}/binding.cc ${kernel}/checks.cc ${kernel}/memory.cc ${kernel}/precision.cc ${kernel}/threads.cc)
target_include_directories(binding SYSTEM PRIVATE "${jaxlib}/include" ${Python_INCLUDE_DIRS})

# Each instruction set has a module of its own, so that no linker can hand code for one to the other.
function(add_kernel name)
  Python_add_library(${name} MODULE WITH_SOABI $<TARGET_OBJECTS:binding>)
  foreach(variant IN ITEMS "float32;32;4" "float32_few_rows;32;1" "float64;64;4")
    list(POP_FRONT variant namespace bits vectors)
    add_library(${name}_${namespace} OBJECT ${kernel}/operations.cc)
    target_compile_definitions(${name}_${namespace} PRIVATE
      JSPN_VARIANT=${namespace} JSPN_BITS=${bits} JSPN_VECTORS=${vectors})
    target_compile_options(${name}_${namespace} PRIVATE ${ARGN})
    target_link_libraries(${name} PRIVATE ${name}_${namespace})
  endforeach()
  install(TARGETS ${name} DESTINATION jspn/engine/native)
endfunction()

add_kernel(_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernel(_avx2 -mavx2 -mfma -mtune=skylake)
endif()
