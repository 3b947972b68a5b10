"""Small dense linear algebra. Results go to the last argument, which must not be one of the others."""

import math

from kalmand.jit.decorators import inline, kernel
from kalmand.jit.memory import Matrix, Vector, address_of, matrix, move_bytes, vector_at

_SINGULAR = 1e-15


@inline
def copy(source: Vector, target: Vector) -> None:
    """For vectors and matrices alike."""
    move_bytes(address_of(target), address_of(source), 8 * source.size)


@inline
def fill(target: Vector, value: float) -> None:
    """For vectors and matrices alike."""
    flat = vector_at(address_of(target), target.size)
    for i in range(len(flat)):
        flat[i] = value


@inline
def set_identity(A: Matrix) -> None:
    fill(A, 0.0)
    for i in range(len(A)):
        A[i, i] = 1.0


@inline
def add_scaled(scale: float, source: Vector, target: Vector) -> None:
    """target += scale · source, for vectors and matrices alike."""
    a, b = vector_at(address_of(source), source.size), vector_at(address_of(target), source.size)
    for i in range(len(a)):
        b[i] += scale * a[i]


@kernel
def transform(A: Matrix, x: Vector, y: Vector) -> None:
    """y = A x"""
    for i in range(A.shape[0]):
        total = 0.0
        for j in range(A.shape[1]):
            total += A[i, j] * x[j]
        y[i] = total


@kernel
def multiply(A: Matrix, B: Matrix, C: Matrix) -> None:
    """C = A B"""
    for i in range(A.shape[0]):
        for j in range(B.shape[1]):
            total = 0.0
            for k in range(A.shape[1]):
                total += A[i, k] * B[k, j]
            C[i, j] = total


@kernel
def multiply_transposed(A: Matrix, B: Matrix, C: Matrix) -> None:
    """C = A Bᵀ"""
    for i in range(A.shape[0]):
        for j in range(B.shape[0]):
            total = 0.0
            for k in range(A.shape[1]):
                total += A[i, k] * B[j, k]
            C[i, j] = total


@kernel
def add_symmetric_product(scale: float, A: Matrix, B: Matrix, C: Matrix) -> None:
    """C += scale · A Bᵀ, for a sum known to be symmetric. The lower triangle is mirrored, so it is exactly so."""
    for i in range(A.shape[0]):
        for j in range(i + 1):
            total = 0.0
            for k in range(A.shape[1]):
                total += A[i, k] * B[j, k]
            C[i, j] += scale * total
            C[j, i] = C[i, j]


@kernel
def add_congruent(A: Matrix, P: Matrix, C: Matrix) -> None:
    """C += A P Aᵀ, for symmetric P and C."""
    AP = matrix(A.shape[0], A.shape[1])
    multiply_transposed(A, P, AP)
    add_symmetric_product(1.0, AP, A, C)


@kernel
def cholesky(S: Matrix, L: Matrix) -> bool:
    """L Lᵀ = S. False if S is not positive definite; a direction without variance then gets a zero column."""
    definite = True
    for j in range(len(S)):
        pivot = S[j, j]
        for k in range(j):
            pivot -= L[j, k] * L[j, k]
        positive = pivot > _SINGULAR * S[j, j]
        definite = definite and positive
        L[j, j] = math.sqrt(pivot) if positive else 0.0
        scale = 1.0 / L[j, j] if positive else 0.0
        for i in range(j + 1, len(S)):
            total = S[i, j]
            for k in range(j):
                total -= L[i, k] * L[j, k]
            L[i, j], L[j, i] = total * scale, 0.0
    return definite


@kernel
def whiten(L: Matrix, y: Vector, w: Vector) -> float:
    """w = L⁻¹ y. Returns wᵀw."""
    squares = 0.0
    for i in range(len(L)):
        total = y[i]
        for k in range(i):
            total -= L[i, k] * w[k]
        w[i] = total / L[i, i] if L[i, i] > 0.0 else 0.0
        squares += w[i] * w[i]
    return squares


@kernel
def divide(B: Matrix, L: Matrix, X: Matrix) -> None:
    """X = B S⁻¹, where L is the Cholesky factor of S. Directions in which S has no variance are left out."""
    rows, n = B.shape
    for i in range(n):
        scale = 1.0 / L[i, i] if L[i, i] > 0.0 else 0.0
        for row in range(rows):
            total = B[row, i]
            for k in range(i):
                total -= L[i, k] * X[row, k]
            X[row, i] = total * scale
    for i in range(n - 1, -1, -1):
        scale = 1.0 / L[i, i] if L[i, i] > 0.0 else 0.0
        for row in range(rows):
            total = X[row, i]
            for k in range(i + 1, n):
                total -= L[k, i] * X[row, k]
            X[row, i] = total * scale
