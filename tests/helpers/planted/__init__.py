"""Problems whose minimum was chosen first."""
