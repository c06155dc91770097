// What a long scan's prior needs beside its networks: cuts and changes as in runs.py, and carrying frames along paths.

// For each frame of each patch, the first frame of its run. `prices` are those of a run and of its brevity.
// `work` has three lines of frames + 1 numbers for each patch.
extern "C" __global__ void __launch_bounds__(THREADS)
best_cuts(long long size, const float* __restrict__ grams, const float* __restrict__ prices, float* work,
          float* __restrict__ firsts, long long frames) {
    const long long patch = own_index();
    if (patch >= size) return;
    float *best = work + patch * 3 * (frames + 1), *squares = best + frames + 1, *starts = squares + frames + 1;
    best[0] = 0.f;
    for (int b = 0; b < frames; ++b) {
        const float* row = grams + (patch * frames + b) * frames;
        float reach = 0.f, most = -3e38f;
        squares[b] = starts[b] = 0.f;
        for (int a = b; a >= 0; --a) {
            reach += row[a];
            squares[a] += reach + reach - row[b];
            const float gain = best[a] + (squares[a] - prices[1]) / (b + 1 - a);
            if (gain >= most) most = gain, starts[b] = a;
        }
        best[b + 1] = most - prices[0];
    }
    for (int frame = frames - 1, first = frames; frame >= 0; --frame) {
        if (frame < first) first = starts[frame];
        firsts[patch * frames + frame] = first;
    }
}

// As `main_changes` in runs.py. `changes` is (patch, frame, 8, 8), without its `means`. `start` is the first course,
// and `work` has two for each patch.
extern "C" __global__ void __launch_bounds__(THREADS)
main_changes(long long size, const float* __restrict__ changes, const float* __restrict__ means,
             const float* __restrict__ grams, const float* __restrict__ start, float* work, float* __restrict__ out,
             long long frames, long long powers) {
    const long long patch = own_index();
    if (patch >= size) return;
    const float *gram = grams + patch * frames * frames, *mean = means + patch * 64;
    float *course = work + patch * 2 * frames, *product = course + frames, energy = 0.f;
    for (int a = 0; a < frames; ++a) course[a] = start[a];
    for (int power = 0; power < powers; ++power) {
        energy = 0.f;
        for (int a = 0; a < frames; ++a) {
            float sum = 0.f;
            for (int b = 0; b < frames; ++b) sum += gram[a * frames + b] * course[b];
            product[a] = sum, energy += sum * sum;
        }
        energy = sqrtf(energy);
        for (int a = 0; a < frames; ++a) course[a] = product[a] / (energy + 1e-20f);
    }
    float squares = 0.f, fourths = 1e-30f;
    for (int a = 1; a < frames; ++a) {
        const float step = (course[a] - course[a - 1]) * (course[a] - course[a - 1]);
        squares += step, fourths += step * step;
    }
    double yy = 1e-3, xx = 1e-3, all = 1e-3, xy = 0, by_y = 0, by_x = 0;
#pragma unroll 1
    for (int inner = 0; inner < 36; ++inner) {
        const int at = inner / 6 * 8 + inner % 6 + 9;
        const float y = mean[at + 8] - mean[at - 8], x = mean[at + 1] - mean[at - 1];
        float value = 0.f;
        for (int a = 0; a < frames; ++a) value += course[a] * changes[(patch * frames + a) * 64 + at];
        yy += y * y, xx += x * x, xy += x * y, all += value * value, by_y += y * value, by_x += x * value;
    }
    const double damping = 0.01 * (xx + yy);
    yy += damping, xx += damping, out += 4 * patch;
    out[0] = energy, out[1] = energy * squares, out[2] = squares * squares / fourths;
    out[3] = (xx * by_y * by_y - 2 * xy * by_y * by_x + yy * by_x * by_x) / ((xx * yy - xy * xy) * all);
}

struct Cubic {
    int places[4];
    float weights[4];

    INLINE Cubic(float position, int size) {
        const float inside = clamped(position, 0.f, size - 1.f), t = inside - (int)inside;
        weights[0] = (1 - t) * (1 - t) * (1 - t) / 6, weights[3] = t * t * t / 6;
        weights[1] = 2.f / 3 - t * t + 3 * weights[3], weights[2] = 1 - weights[0] - weights[1] - weights[3];
#pragma unroll
        for (int tap = 0; tap < 4; ++tap) places[tap] = min(max((int)inside + tap - 1, 0), size - 1);
    }
};

// Cubic splines (frames, count, depth, height, width) at `positions` (frames, 4, points), skipping those whose fourth
// entry is 0.
extern "C" __global__ void __launch_bounds__(THREADS)
sample(long long size, const float* __restrict__ splines, const float* __restrict__ positions, float* __restrict__ out,
       long long points, long long count, long long depth, long long height, long long width) {
    const long long frame = own_index() / points, at = own_index() % points;
    positions += frame * 4 * points;
    if (own_index() >= size || positions[3 * points + at] == 0.f) return;
    const Cubic z(positions[at], depth), y(positions[points + at], height), x(positions[2 * points + at], width);
#pragma unroll 1
    for (int k = frame * count; k < (frame + 1) * count; ++k) {
        float value = 0.f;
#pragma unroll
        for (int line = 0; line < 16; ++line) {
            const float* row = splines + ((k * depth + z.places[line / 4]) * height + y.places[line % 4]) * width;
            const float weight = z.weights[line / 4] * y.weights[line % 4];
            if (weight == 0.f) continue;  // this also keeps the compiler from holding all 64 taps at once
#pragma unroll
            for (int tap = 0; tap < 4; ++tap) value += weight * (x.weights[tap] * row[x.places[tap]]);
        }
        out[k * points + at] = value;
    }
}

INLINE float within(const float (&c)[8], const float (&p)[3]) {
    const float near = (c[0] + p[2] * (c[1] - c[0])) * (1 - p[1]) + (c[2] + p[2] * (c[3] - c[2])) * p[1];
    const float far = (c[4] + p[2] * (c[5] - c[4])) * (1 - p[1]) + (c[6] + p[2] * (c[7] - c[6])) * p[1];
    return near + p[0] * (far - near);
}

// The inverse of a cell's mean Jacobian. Returns the determinant.
INLINE float invert_slopes(const float (&corners)[4][8], float (&inverse)[3][3]) {
    float slopes[3][3] = {};
#pragma unroll
    for (int at = 0; at < 72; ++at)
        slopes[at / 24][at / 8 % 3] += corners[at / 24][at % 8] * (at % 8 & 4 >> at / 8 % 3 ? 0.25f : -0.25f);
#pragma unroll
    for (int at = 0; at < 9; ++at) {
        const int a = (at + 1) % 3, b = (at + 2) % 3, c = (at / 3 + 1) % 3, d = (at / 3 + 2) % 3;
        inverse[at / 3][at % 3] = slopes[a][c] * slopes[b][d] - slopes[a][d] * slopes[b][c];
    }
    const float determinant = slopes[0][0] * inverse[0][0] + slopes[0][1] * inverse[1][0] + slopes[0][2] * inverse[2][0];
#pragma unroll
    for (int at = 0; at < 9; ++at) inverse[at / 3][at % 3] /= fmaxf(determinant, 1e-6f);
    return determinant;
}

// Move `place` to where in the cell this voxel lies. Returns how far that is outside.
INLINE float locate(const float (&corners)[4][8], const float (&inverse)[3][3], int z, int y, int x, float (&place)[3]) {
    float beyond = 0.f;
    for (int round = 0; round < 3; ++round) {
        const float dz = z - within(corners[0], place), dy = y - within(corners[1], place);
        const float dx = x - within(corners[2], place);
#pragma unroll
        for (int k = 0; k < 3; ++k) place[k] += inverse[k][0] * dz + inverse[k][1] * dy + inverse[k][2] * dx;
        beyond = fmaxf(fmaxf(fabsf(place[0] - 0.5f), fabsf(place[1] - 0.5f)), fabsf(place[2] - 0.5f)) - 0.5f;
        if (beyond > 0.2f || fabsf(dz) + fabsf(dy) + fabsf(dx) < 0.05f) break;
    }
    return beyond;
}

// As `origins` in warping.py, with a thread for each cell in each frame. Cells may fold over, so it takes two launches:
// each cell claims its voxels, and then the one with the greatest weight writes. `claims` and `out` start as zeros.
// `table` has the number of nodes, their spacing, the corner of `out` and its shape, each along z, y and x; then the slack.
extern "C" __global__ void __launch_bounds__(THREADS)
origins(long long size, const float* __restrict__ nodes, const float* __restrict__ table, unsigned long long* claims,
        float* __restrict__ out, long long writing) {
    if (own_index() >= size) return;
    const int deep = table[0], down = table[1], across = table[2], height = table[10], width = table[11];
    const long long cells = (deep - 1LL) * (down - 1) * (across - 1), voxels = (long long)table[9] * height * width;
    const long long frame = own_index() / cells, index = own_index() % cells;
    nodes += frame * 4 * deep * down * across, claims += frame * voxels, out += frame * 4 * voxels;
    const int cell[3] = {int(index / (across - 1) / (down - 1)), int(index / (across - 1) % (down - 1)),
                         int(index % (across - 1))};
    const float *spacing = table + 3, slack = table[12];
    float corners[4][8], inverse[3][3], least[4], most[4];
#pragma unroll
    for (int at = 0; at < 32; ++at) {
        const int k = at / 8, node[3] = {cell[0] + (at >> 2 & 1), cell[1] + (at >> 1 & 1), cell[2] + (at & 1)};
        float value = nodes[((k * deep + node[0]) * (long long)down + node[1]) * across + node[2]];
        if (k < 3) value += node[k % 3] * spacing[k] - table[6 + k];
        corners[k][at % 8] = value;
        least[k] = at % 8 ? fminf(least[k], value) : value, most[k] = at % 8 ? fmaxf(most[k], value) : value;
    }
    if (most[3] == 0.f || invert_slopes(corners, inverse) < 0.1f * spacing[0] * spacing[1] * spacing[2]) return;
    int low[3], high[3];
#pragma unroll
    for (int k = 0; k < 3; ++k)
        low[k] = fmaxf(-floorf(slack - least[k]), 0.f), high[k] = fminf(floorf(most[k] + slack) + 1, table[9 + k]);
    for (int z = low[0]; z < high[0]; ++z)
        for (int y = low[1]; y < high[1]; ++y)
            for (int x = low[2]; x < high[2]; ++x) {
                float place[3] = {0.5f, 0.5f, 0.5f};
                const float beyond = locate(corners, inverse, z, y, x, place), weight = within(corners[3], place);
                if (beyond > slack || weight <= 0.f) continue;
                const long long at = ((long long)z * height + y) * width + x;
                const unsigned long long claim = (unsigned long long)(weight * 1e9f) << 32 | ~(unsigned)index;
                if (!writing) atomicMax(claims + at, claim);
                else if ((unsigned)claims[at] == ~(unsigned)index) {
#pragma unroll
                    for (int k = 0; k < 3; ++k) out[k * voxels + at] = (cell[k] + place[k]) * spacing[k];
                    out[3 * voxels + at] = weight;
                }
            }
}
