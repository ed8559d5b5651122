"""The paper's subroutine 𝒜: Algorithms 2 and 3, and a user's own."""
