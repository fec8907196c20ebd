#pragma once

/* Returns the determinant. A plane Jacobian stands in the corner of the identity. */
static inline double take_adjugate(double J[3][3], double adjugate[3][3])
{
    double det = 0;
    for (int a = 0; a < 3; a++)
        for (int i = 0; i < 3; i++)
            adjugate[a][i] = J[(i + 1) % 3][(a + 1) % 3] * J[(i + 2) % 3][(a + 2) % 3]
                           - J[(i + 1) % 3][(a + 2) % 3] * J[(i + 2) % 3][(a + 1) % 3];
    for (int i = 0; i < 3; i++)
        det += adjugate[0][i] * J[i][0];
    return det;
}
