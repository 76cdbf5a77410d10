# `pip install .` runs this if the kernel did not build. pip hides the output of a build that it goes on from, so this
# repeats the build to record its output, and installs that log in the place of the kernel.
cmake_minimum_required(VERSION 3.20...4.1)
project(jspn_failed_build LANGUAGES NONE)

foreach(setting IN ITEMS CMAKE_BUILD_TYPE CMAKE_CXX_COMPILER CMAKE_CXX_FLAGS CMAKE_MAKE_PROGRAM Python_EXECUTABLE)
  if(DEFINED ${setting})
    list(APPEND settings "-D${setting}=${${setting}}")
  endif()
endforeach()

set(attempt "${PROJECT_BINARY_DIR}/attempt")
execute_process(
  COMMAND "${CMAKE_COMMAND}" -S "${PROJECT_SOURCE_DIR}/../.." -B "${attempt}" -G "${CMAKE_GENERATOR}" ${settings}
  RESULT_VARIABLE status OUTPUT_VARIABLE log ERROR_VARIABLE log)
if(status EQUAL 0)
  execute_process(COMMAND "${CMAKE_COMMAND}" --build "${attempt}"
    RESULT_VARIABLE status OUTPUT_VARIABLE log ERROR_VARIABLE log)
endif()
if(status EQUAL 0)
  string(APPEND log "A second attempt worked, so the first may have run out of memory. Install jspn again.\n")
endif()

file(WRITE "${PROJECT_BINARY_DIR}/failed_build.log" "${log}")
install(FILES "${PROJECT_BINARY_DIR}/failed_build.log" DESTINATION jspn/engine/native)
