// Between the spectra of slices and those of their views, as gridding.py. A thread has one frequency of one row.

// The four frequencies around one of so many `cycles` a voxel, and their weights. `window` is two polynomials.
struct Taps {
    int places[4];
    float weights[4];

    INLINE Taps(float cycles, int length, const float* window) {
        const float position = (cycles - floorf(cycles)) * length, offset = position - floorf(position) - 0.5f;
#pragma unroll
        for (int tap = 0; tap < 4; ++tap) {
            const float* c = window + 6 * (tap == 1 || tap == 2);
            const float x = tap < 2 ? offset : -offset;
            weights[tap] = c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))));
            places[tap] = ((int)position + tap - 1 + length) % length;
        }
    }
};

// `spectra` is complex (volume, slice, deep, wide), and `lines` complex (view, slice, length). A view's record has what
// is added from one frequency to the next: the cycles along y, along x, across a footprint and of phase. Its weights follow.
extern "C" __global__ void __launch_bounds__(THREADS)
gridded(long long size, float* __restrict__ spectra, float* __restrict__ lines, const float* __restrict__ records,
        const float* __restrict__ window, const float* __restrict__ pixel, long long volumes, long long slices,
        long long deep, long long wide, long long frequencies, long long length, long long adjoint) {
    const long long at = own_index(), row = at / frequencies;
    if (at >= size) return;
    const int j = at % frequencies;
    const float* record = records + row / slices * (4 + volumes);
    const Taps y(record[0] * j, deep, window), x(record[1] * j, wide, window);
    const float across = clamped(record[2] * j, 1e-4f, 1.f), turns = record[3] * j;
    const float gain = pixel[j] * sinpif(across) / (3.14159265f * across);
    const float cosine = gain * cospif(2 * turns), sine = gain * sinpif(2 * turns);
    float* line = lines + 2 * (row * length + j);
    float real = 0.f, imaginary = 0.f;
    if (adjoint) real = line[0] * cosine - line[1] * sine, imaginary = line[1] * cosine + line[0] * sine;
    for (int k = 0; k < volumes; ++k) {
        if (record[4 + k] == 0.f) continue;
        float* spectrum = spectra + 2 * (k * slices + row % slices) * deep * wide;
#pragma unroll
        for (int tap = 0; tap < 16; ++tap) {
            float* value = spectrum + 2 * (y.places[tap / 4] * wide + x.places[tap % 4]);
            const float weight = record[4 + k] * y.weights[tap / 4] * x.weights[tap % 4];
            if (adjoint) atomicAdd(value, weight * real), atomicAdd(value + 1, weight * imaginary);
            else real += weight * value[0], imaginary += weight * value[1];
        }
    }
    if (!adjoint) line[0] = real * cosine + imaginary * sine, line[1] = imaginary * cosine - real * sine;
}
