"""Problems and controllers, and their evaluation."""
