"""The order of Ed25519 points. Decoding and addition are those of RFC 8032, section 5.1."""

from functools import cache

P = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
D = -121665 * pow(121666, -1, P) % P


def decode(data):
    """The point, up to the sign of x, which does not change its order. None if there is none."""
    y = int.from_bytes(data, "little") % 2**255
    square = (y * y - 1) * pow(D * y * y + 1, -1, P) % P
    x = pow(square, (P + 3) // 8, P)
    if x * x % P != square:
        x = x * pow(2, (P - 1) // 4, P) % P
    return (x, y, 1, x * y) if x * x % P == square else None


def add(one, other):
    (x1, y1, z1, t1), (x2, y2, z2, t2) = one, other
    a, b = (y1 - x1) * (y2 - x2), (y1 + x1) * (y2 + x2)
    c, zz = 2 * D * t1 * t2, 2 * z1 * z2
    e, f, g, h = b - a, zz - c, zz + c, b + a
    return e * f % P, g * h % P, f * g % P, e * h % P


def vanishes(point, factor):
    """Is this multiple of the point the identity?"""
    total = (0, 1, 1, 0)
    for bit in f"{factor:b}":
        total = add(total, total)
        if bit == "1":
            total = add(total, point)
    return total[0] == 0 and total[1] == total[2]


def large_order(data):
    point = decode(data)
    return point is not None and not vanishes(point, 8)


@cache
def prime_order(data):
    """Is it a canonical point of the prime-order subgroup, other than the identity?"""
    canonical = int.from_bytes(data, "little") % 2**255 < P
    return canonical and large_order(data) and vanishes(decode(data), ORDER)
