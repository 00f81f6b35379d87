"""Four small problems for the peers, in NumPy with written-out gradients."""

import numpy as np

from experiments.peers import Plain


def on_floats(function):
    """Python floats are faster than NumPy scalars, and the peers should have their best."""
    return lambda x: np.array(function(*x.tolist()))


def plain(*functions, bounds=None):
    f, *rest = functions
    return Plain(lambda x: f(*x.tolist()), *map(on_floats, rest), bounds=bounds)


# fmt: off
HS43 = plain(
    lambda a, b, c, d: a*a + b*b + 2*c*c + d*d - 5*a - 5*b - 21*c + 7*d,
    lambda a, b, c, d: [2*a - 5, 2*b - 5, 4*c - 21, 2*d + 7],
    lambda a, b, c, d: [
        a*a + b*b + c*c + d*d + a - b + c - d - 8,
        a*a + 2*b*b + c*c + 2*d*d - a - d - 10,
        2*a*a + b*b + c*c + 2*a - b - d - 5,
    ],
    lambda a, b, c, d: [
        [2*a + 1, 2*b - 1, 2*c + 1, 2*d - 1],
        [2*a - 1, 4*b, 2*c, 4*d - 1],
        [4*a + 2, 2*b - 1, 2*c, -1],
    ],
)
HS71 = plain(
    lambda a, b, c, d: a*d*(a + b + c) + c,
    lambda a, b, c, d: [d*(2*a + b + c), a*d, a*d + 1, a*(a + b + c)],
    lambda a, b, c, d: [25 - a*b*c*d],
    lambda a, b, c, d: [[-b*c*d, -a*c*d, -a*b*d, -a*b*c]],
    lambda a, b, c, d: [a*a + b*b + c*c + d*d - 40],
    lambda a, b, c, d: [[2*a, 2*b, 2*c, 2*d]],
    bounds=(1, 5),
)
HS100 = plain(
    lambda a, b, c, d, e, p, q: (
        (a - 10)**2 + 5*(b - 12)**2 + c**4 + 3*(d - 11)**2 + 10*e**6 + 7*p*p + q**4
        - 4*p*q - 10*p - 8*q
    ),
    lambda a, b, c, d, e, p, q: [
        2*a - 20, 10*b - 120, 4*c**3, 6*d - 66, 60*e**5, 14*p - 4*q - 10, 4*q**3 - 4*p - 8,
    ],
    lambda a, b, c, d, e, p, q: [
        2*a*a + 3*b**4 + c + 4*d*d + 5*e - 127,
        7*a + 3*b + 10*c*c + d - e - 282,
        23*a + b*b + 6*p*p - 8*q - 196,
        4*a*a + b*b - 3*a*b + 2*c*c + 5*p - 11*q,
    ],
    lambda a, b, c, d, e, p, q: [
        [4*a, 12*b**3, 1, 8*d, 5, 0, 0],
        [7, 3, 20*c, 1, -1, 0, 0],
        [23, 2*b, 0, 0, 0, 12*p, -8],
        [8*a - 3*b, 2*b - 3*a, 4*c, 0, 0, 5, -11],
    ],
)
HS113 = plain(
    lambda a, b, c, d, e, p, q, r, s, t: (
        a*a + b*b + a*b - 14*a - 16*b + (c - 10)**2 + 4*(d - 5)**2 + (e - 3)**2 + 2*(p - 1)**2
        + 5*q*q + 7*(r - 11)**2 + 2*(s - 10)**2 + (t - 7)**2 + 45
    ),
    lambda a, b, c, d, e, p, q, r, s, t: [
        2*a + b - 14, 2*b + a - 16, 2*c - 20, 8*d - 40, 2*e - 6, 4*p - 4, 10*q, 14*r - 154,
        4*s - 40, 2*t - 14,
    ],
    lambda a, b, c, d, e, p, q, r, s, t: [
        4*a + 5*b - 3*q + 9*r - 105,
        10*a - 8*b - 17*q + 2*r,
        -8*a + 2*b + 5*s - 2*t - 12,
        3*(a - 2)**2 + 4*(b - 3)**2 + 2*c*c - 7*d - 120,
        5*a*a + 8*b + (c - 6)**2 - 2*d - 40,
        (a - 8)**2/2 + 2*(b - 4)**2 + 3*e*e - p - 30,
        a*a + 2*(b - 2)**2 - 2*a*b + 14*e - 6*p,
        -3*a + 6*b + 12*(s - 8)**2 - 7*t,
    ],
    lambda a, b, c, d, e, p, q, r, s, t: [
        [4, 5, 0, 0, 0, 0, -3, 9, 0, 0],
        [10, -8, 0, 0, 0, 0, -17, 2, 0, 0],
        [-8, 2, 0, 0, 0, 0, 0, 0, 5, -2],
        [6*a - 12, 8*b - 24, 4*c, -7, 0, 0, 0, 0, 0, 0],
        [10*a, 8, 2*c - 12, -2, 0, 0, 0, 0, 0, 0],
        [a - 8, 4*b - 16, 0, 0, 6*e, -1, 0, 0, 0, 0],
        [2*a - 2*b, 4*b - 8 - 2*a, 0, 0, 14, -6, 0, 0, 0, 0],
        [-3, 6, 0, 0, 0, 0, 0, 0, 24*s - 192, -7],
    ],
)
# fmt: on
SMALL = {"hs43": HS43, "hs100": HS100, "hs113": HS113, "hs71": HS71}
