"""NVRTC, which needs no GPU."""

from cupy_backends.cuda.libs import nvrtc


def compiled(sources, architecture):
    # One program with a namespace for each kernel, since NVRTC is slow to start.
    text = "".join(f"namespace k{index} {{\n{source}\n}}\n" for index, source in enumerate(sources))
    program = nvrtc.createProgram(text.replace('extern "C" ', ""), "kernels.cu", [], [])
    try:  # without the optimiser, which takes most of the time
        nvrtc.compileProgram(program, [f"--gpu-architecture={architecture}", "-Ofc=max"])
        return nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)
