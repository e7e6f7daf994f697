"""The compiled stages of the error model: look up, differentiate, and add to the vertices.

They pass a table (blocks, rows, LANES) with one lane for each cell from `start`. A cell has the corners
a, b, c and the sides f = b − a and g = c − a. Its centroid lies at (s, t) in an unmoved cell, its host.
"""

import numpy as np
from numba import njit

from meshtailor.adapt.motion.guard import LARGEST_DISTORTION, SMALLEST_AREA
from meshtailor.fem.batch.lanes import LANES, load, splat, sqrt, store
from meshtailor.fields import Floats, Ints

#: Rows of the table: the sides, the place in the host, the derivatives in those six, and results.
#: Then come the scatter and the recovered terms, each as its value at the origin and slopes in s and t.
FX, FY, GX, GY, S, T = range(6)
SLOPES, ERROR, PENALTY, AREA, DISTORTION, SCATTER, TERMS = 6, 12, 13, 14, 15, 16, 19
_LONGEST_WALK = 2000
#: In heights of the host.
_ON_SIDE, _FAR = 1e-9, 1.0
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_F3, _F2, _WALK = "f8[:, :, ::1]", "f8[:, ::1]", "i4[::1], i4[:, ::1], f8[:, ::1]"


@njit(f"void({_F3}, i8, {_F2}, {_F2}, {_WALK})", **_OPTIONS)
def look_up(
    table: Floats, start: int, points: Floats, terms: Floats, hosts: Ints, links: Ints, maps: Floats
) -> None:
    """Walk from each cell's last host to the present one, and copy the `terms` (fans, n) of its corners.

    `links` holds each cell's vertices, fans and neighbours (−1 beyond a wall), and `maps` the origin and
    matrix of the map to its reference cell.
    """
    n = terms.shape[1]
    for place in range(min(len(table) * LANES, len(links) - start)):
        block, lane, cell = np.uint32(place // LANES), np.uint32(place % LANES), np.uint32(start + place)
        host = np.uint32(hosts[cell])
        a, b, c = np.uint32(links[cell, 0]), np.uint32(links[cell, 1]), np.uint32(links[cell, 2])
        fx, fy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
        gx, gy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
        x, y = points[a, 0] + (fx + gx) * (1 / 3), points[a, 1] + (fy + gy) * (1 / 3)
        for walked in range(_LONGEST_WALK):
            dx, dy = x - maps[host, 0], y - maps[host, 1]
            s, t = maps[host, 2] * dx + maps[host, 3] * dy, maps[host, 4] * dx + maps[host, 5] * dy
            if min(s, t, 1 - s - t) >= -_ON_SIDE:
                break
            beyond, ahead = -_ON_SIDE, -1
            for side in range(3):
                depth = 1 - s - t if side == 0 else s if side == 1 else t
                if (depth < beyond) & (links[host, 6 + side] >= 0):
                    beyond, ahead = depth, links[host, 6 + side]
            if ahead < 0:
                break
            if not walked and beyond < -_FAR:  # a neighbour that has arrived is a better start
                for side in range(3):
                    if 0 <= links[cell, 6 + side] < cell:
                        ahead = hosts[links[cell, 6 + side]]
            host = np.uint32(ahead)
        hosts[cell] = host
        table[block, FX, lane], table[block, FY, lane], table[block, S, lane] = fx, fy, s
        table[block, GX, lane], table[block, GY, lane], table[block, T, lane] = gx, gy, t
        a, b, c = np.uint32(links[host, 3]), np.uint32(links[host, 4]), np.uint32(links[host, 5])
        for j in range(n):
            table[block, SCATTER + 3 * j, lane] = terms[a, j]
            table[block, SCATTER + 3 * j + 1, lane] = terms[b, j] - terms[a, j]
            table[block, SCATTER + 3 * j + 2, lane] = terms[c, j] - terms[a, j]


@njit(f"void({_F3}, {_F3}, {_F2}, {_F3}, {_F3}, f8)", **_OPTIONS)
def errors(
    table: Floats, metric: Floats, directions: Floats, norms: Floats, work: Floats, scale: float
) -> None:
    """scale·e^(3/4) and its derivatives, where e = (gᵀAg dᵀM₀d + fᵀAg dᵀM₁d + fᵀAf dᵀM₂d) / (f × g).

    d holds the polynomial's values along `directions` of the cell, M are the `norms`, and A is the `metric`.
    The scatter σ adds σ²(f·f − f·g + g·g)ᵖ⁺¹ to e.
    """
    n, zero, two = len(directions), splat(0.0), splat(2.0)
    for block in range(len(table)):
        at = block * table.shape[1]
        fx, fy = load(table, at + FX), load(table, at + FY)
        gx, gy = load(table, at + GX), load(table, at + GY)
        s, t = load(table, at + S), load(table, at + T)
        axx, axy, ayy = load(metric, 3 * block), load(metric, 3 * block + 1), load(metric, 3 * block + 2)
        afx = axx * fx + axy * fy
        afy = axy * fx + ayy * fy
        agx = axx * gx + axy * gy
        agy = axy * gx + ayy * gy
        w0, w1, w2 = gx * agx + gy * agy, fx * agx + fy * agy, fx * afx + fy * afy
        e0 = e1 = e2 = by_fx = by_fy = by_gx = by_gy = by_s = by_t = zero
        for first in range(at + TERMS, at + table.shape[1], 3 * n):  # each component of u
            for term in range(first, first + 3 * n, 3):
                store(table, term, load(table, term) + s * load(table, term + 1) + t * load(table, term + 2))
            for i in range(n):  # Horner's rule for the value, and its slopes in x, y, s and t
                along_f, along_g = splat(directions[i, 0]), splat(directions[i, 1])
                x, y = along_f * fx + along_g * gx, along_f * fy + along_g * gy
                d, ds, dt = load(table, first), load(table, first + 1), load(table, first + 2)
                dx, dy, power, lower = zero, zero, y, splat(1.0)
                for term in range(first + 3, first + 3 * n, 3):
                    dx, dy = dx * x + d, dy * x + load(table, term) * lower
                    d = d * x + load(table, term) * power
                    ds, dt = ds * x + load(table, term + 1) * power, dt * x + load(table, term + 2) * power
                    lower, power = lower * y + power, power * y
                store(work, 5 * i, d)
                store(work, 5 * i + 1, dx)
                store(work, 5 * i + 2, dy)
                store(work, 5 * i + 3, ds)
                store(work, 5 * i + 4, dt)
            for i in range(n):
                m0 = m1 = m2 = zero
                for j in range(n):
                    d = load(work, 5 * j)
                    m0, m1 = m0 + splat(norms[0, i, j]) * d, m1 + splat(norms[1, i, j]) * d
                    m2 = m2 + splat(norms[2, i, j]) * d
                d, by_d = load(work, 5 * i), two * (w0 * m0 + w1 * m1 + w2 * m2)
                e0, e1, e2 = e0 + m0 * d, e1 + m1 * d, e2 + m2 * d
                by_x, by_y = by_d * load(work, 5 * i + 1), by_d * load(work, 5 * i + 2)
                along_f, along_g = splat(directions[i, 0]), splat(directions[i, 1])
                by_fx, by_fy = by_fx + along_f * by_x, by_fy + along_f * by_y
                by_gx, by_gy = by_gx + along_g * by_x, by_gy + along_g * by_y
                by_s, by_t = by_s + by_d * load(work, 5 * i + 3), by_t + by_d * load(work, 5 * i + 4)
        inverse = splat(1.0) / (fx * gy - fy * gx)
        e = (w0 * e0 + w1 * e1 + w2 * e2) * inverse
        scatter_s, scatter_t = load(table, at + SCATTER + 1), load(table, at + SCATTER + 2)
        scatter = load(table, at + SCATTER) + s * scatter_s + t * scatter_t
        size = fx * (fx - gx) + fy * (fy - gy) + gx * gx + gy * gy
        by_size = scatter
        for _ in range(n - 2):
            by_size = by_size * size
        total = e + by_size * size * scatter
        weight = splat(scale) / sqrt(sqrt(total + splat(1e-300)))
        rate = splat(0.75) * weight
        by_scatter, by_size = two * rate * by_size * size, splat(n - 1.0) * rate * by_size * scatter
        rate = rate * inverse
        store(table, at + ERROR, weight * total)
        at += SLOPES
        store(table, at + FX, rate * (by_fx + e1 * agx + two * e2 * afx - e * gy) + by_size * (two * fx - gx))
        store(table, at + FY, rate * (by_fy + e1 * agy + two * e2 * afy + e * gx) + by_size * (two * fy - gy))
        store(table, at + GX, rate * (by_gx + e1 * afx + two * e0 * agx + e * fy) + by_size * (two * gx - fx))
        store(table, at + GY, rate * (by_gy + e1 * afy + two * e0 * agy - e * fx) + by_size * (two * gy - fy))
        store(table, at + S, rate * by_s + by_scatter * scatter_s)
        store(table, at + T, rate * by_t + by_scatter * scatter_t)


@njit(f"void({_F3}, {_F3}, f8)", **_OPTIONS)
def penalties(table: Floats, inverses: Floats, weight: float) -> None:
    """Add weight·(κ² − 1 + (J + 1/J − 2)/4), with J = det F and κ = |F|²/2J, and its derivatives."""
    one, two, quarter, scale = splat(1.0), splat(2.0), splat(0.25), splat(weight)
    for block in range(len(table)):
        at = block * table.shape[1]
        fx, fy = load(table, at + FX), load(table, at + FY)
        gx, gy = load(table, at + GX), load(table, at + GY)
        sx, sy = load(inverses, 4 * block), load(inverses, 4 * block + 1)
        tx, ty = load(inverses, 4 * block + 2), load(inverses, 4 * block + 3)
        xx, xy, yx, yy = fx * sx + gx * tx, fx * sy + gx * ty, fy * sx + gy * tx, fy * sy + gy * ty
        area = xx * yy - xy * yx
        inverse = one / area
        kappa = (xx * xx + xy * xy + yx * yx + yy * yy) * inverse * splat(0.5)
        store(table, at + AREA, area)
        store(table, at + DISTORTION, kappa)
        store(table, at + PENALTY, scale * (kappa * kappa - one + quarter * (area + inverse - two)))
        by_norm = scale * two * kappa * inverse
        by_area = scale * quarter * (one - inverse * inverse) - by_norm * kappa
        pxx, pxy = by_norm * xx + by_area * yy, by_norm * xy - by_area * yx
        pyx, pyy = by_norm * yx - by_area * xy, by_norm * yy + by_area * xx
        at += SLOPES
        store(table, at + FX, load(table, at + FX) + pxx * sx + pxy * sy)
        store(table, at + FY, load(table, at + FY) + pyx * sx + pyy * sy)
        store(table, at + GX, load(table, at + GX) + pxx * tx + pxy * ty)
        store(table, at + GY, load(table, at + GY) + pyx * tx + pyy * ty)


@njit(f"f8({_F3}, i8, {_WALK}, {_F2})", **_OPTIONS)
def collect(table: Floats, start: int, hosts: Ints, links: Ints, maps: Floats, slopes: Floats) -> float:
    """Add the derivatives to `slopes` (vertices, 2). The sum over the cells, or ∞ if one is not allowed."""
    total = 0.0
    for place in range(min(len(table) * LANES, len(links) - start)):
        block, lane, cell = np.uint32(place // LANES), np.uint32(place % LANES), np.uint32(start + place)
        host = np.uint32(hosts[cell])
        if not (
            table[block, AREA, lane] > SMALLEST_AREA and table[block, DISTORTION, lane] < LARGEST_DISTORTION
        ):
            return np.inf
        total += table[block, ERROR, lane] + table[block, PENALTY, lane]
        a, b, c = np.uint32(links[cell, 0]), np.uint32(links[cell, 1]), np.uint32(links[cell, 2])
        by_s, by_t = table[block, SLOPES + S, lane], table[block, SLOPES + T, lane]
        for axis in range(2):
            by_f, by_g = table[block, SLOPES + FX + axis, lane], table[block, SLOPES + GX + axis, lane]
            by_centroid = (by_s * maps[host, 2 + axis] + by_t * maps[host, 4 + axis]) * (1 / 3)
            slopes[a, axis] += by_centroid - by_f - by_g
            slopes[b, axis] += by_centroid + by_f
            slopes[c, axis] += by_centroid + by_g
    return total
