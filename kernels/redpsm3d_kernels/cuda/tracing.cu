// Registration, for many boxes at once: the kernels of spline_sampling.py and of Mesh.fit.

struct Quadratic {
    int places[3];
    float weights[3], slopes[3];

    INLINE Quadratic(float position, int size, int reach) {
        const float inside = clamped(position, 0.f, size - 1.f);
        const int middle = inside + 0.5f;
        const float t = inside - middle;
        places[0] = max(middle - reach, 0), places[1] = middle, places[2] = min(middle + reach, size - 1);
        weights[0] = (0.5f - t) * (0.5f - t) / 2, weights[1] = 0.75f - t * t, weights[2] = (0.5f + t) * (0.5f + t) / 2;
        slopes[0] = t - 0.5f, slopes[1] = -2 * t, slopes[2] = t + 0.5f;
    }
};

// `out` is (4, size): the value, and its slopes along z, y and x, at `positions` (3, size).
extern "C" __global__ void __launch_bounds__(THREADS)
sample_with_slopes(long long size, const float* __restrict__ volume, const float* __restrict__ positions,
                   float* __restrict__ out, long long depth, long long height, long long width, long long across_slices) {
    const long long at = own_index();
    if (at >= size) return;
    const Quadratic z(positions[at], depth, across_slices), y(positions[size + at], height, 1);
    const Quadratic x(positions[2 * size + at], width, 1);
    float value = 0.f, by_z = 0.f, by_y = 0.f, by_x = 0.f;
#pragma unroll
    for (int line = 0; line < 9; ++line) {
        const int a = line / 3, b = line % 3;
        const float* row = volume + (z.places[a] * height + y.places[b]) * width;
        const float left = row[x.places[0]], middle = row[x.places[1]], right = row[x.places[2]];
        const float sum = x.weights[0] * left + x.weights[1] * middle + x.weights[2] * right;
        value += z.weights[a] * y.weights[b] * sum;
        by_z += z.slopes[a] * y.weights[b] * sum;
        by_y += z.weights[a] * y.slopes[b] * sum;
        by_x += z.weights[a] * y.weights[b] * (x.slopes[0] * left + x.slopes[1] * middle + x.slopes[2] * right);
    }
    out[at] = value, out[size + at] = by_z, out[2 * size + at] = by_y, out[3 * size + at] = by_x;
}

// Every thread of the block gets the sum, and sees what the others wrote before.
INLINE float block_sum(float own, float* parts) {
    parts[threadIdx.x] = own;
    __syncthreads();
    for (int half = THREADS / 2; half; half /= 2) {
        if (threadIdx.x < half) parts[threadIdx.x] += parts[threadIdx.x + half];
        __syncthreads();
    }
    const float sum = parts[0];
    __syncthreads();
    return sum;
}

// Compressed rows, in floats: where each row starts and the last one ends, then pairs of a column and a value.
struct Sparse {
    const float *starts, *pairs;

    INLINE Sparse(const float* table, int rows) : starts(table), pairs(table + rows + 1) {}

    INLINE float times(int row, const float* vector, bool squared = false) const {
        float sum = 0.f;
        for (int at = starts[row], end = starts[row + 1]; at < end; ++at) {
            const float value = pairs[2 * at + 1];
            sum += (squared ? value * value : value) * vector[(int)pairs[2 * at]];
        }
        return sum;
    }
};

// A block of threads solves for one box, by conjugate gradients. `curvature` is (box, axes, axes, nodes), and `slope`,
// `base` and `out` are (box, axes, nodes). `table` has the kink, the tolerance, and the stiffness of each box.
// `work` has (axes + 1) * bends + 4 * axes * nodes numbers for each box.
extern "C" __global__ void __launch_bounds__(THREADS)
fit_mesh(long long size, const float* __restrict__ curvature, const float* __restrict__ slope,
         const float* __restrict__ base, const float* __restrict__ bending, const float* __restrict__ unbending,
         const float* __restrict__ table, float* work, float* out, long long axes, long long nodes, long long bends,
         long long steps) {
    __shared__ float parts[THREADS];
    const int count = axes * nodes, first = threadIdx.x, n = nodes, m = bends;
    const long long box = blockIdx.x;
    const Sparse bend(bending, m), unbend(unbending, n);
    curvature += box * axes * count, slope += box * count, base += box * count, out += box * count;
    float *weights = work + box * ((axes + 1) * m + 4 * count), *bent = weights + m, *residual = bent + axes * m;
    float *diagonal = residual + count, *direction = diagonal + count, *product = direction + count;

    for (int row = first; row < m; row += THREADS) {
        float squares = 0.f;
        for (int a = 0; a < axes; ++a) {
            const float own = bent[a * m + row] = bend.times(row, base + a * n);
            squares += own * own;
        }
        weights[row] = table[2 + box] / sqrtf(1 + squares / (table[0] * table[0]));
        for (int a = 0; a < axes; ++a) bent[a * m + row] *= weights[row];
    }
    __syncthreads();
    for (int at = first; at < count; at += THREADS) {
        const int a = at / n, node = at % n;
        diagonal[at] = curvature[a * count + at] + unbend.times(node, weights, true);
        residual[at] = -slope[at] - unbend.times(node, bent + a * m);
        out[at] = direction[at] = 0.f;
    }
    float enough = 0.f, before = 1.f;
    for (int step = 0; step < steps; ++step) {
        float squares = 0.f, scaled = 0.f, along = 0.f;
        for (int at = first; at < count; at += THREADS)
            squares += residual[at] * residual[at], scaled += residual[at] * residual[at] / diagonal[at];
        squares = block_sum(squares, parts), scaled = block_sum(scaled, parts);
        if (!step) enough = table[1] * table[1] * squares;
        if (squares <= enough) break;
        for (int at = first; at < count; at += THREADS)
            direction[at] = residual[at] / diagonal[at] + scaled / before * direction[at];
        __syncthreads();
        for (int at = first; at < axes * m; at += THREADS)
            bent[at] = weights[at % m] * bend.times(at % m, direction + at / m * n);
        __syncthreads();
        for (int at = first; at < count; at += THREADS) {
            const int a = at / n, node = at % n;
            float sum = unbend.times(node, bent + a * m);
            for (int b = 0; b < axes; ++b) sum += curvature[a * count + b * n + node] * direction[b * n + node];
            product[at] = sum, along += sum * direction[at];
        }
        const float length = scaled / block_sum(along, parts);
        for (int at = first; at < count; at += THREADS)
            out[at] += length * direction[at], residual[at] -= length * product[at];
        before = scaled;
    }
}
