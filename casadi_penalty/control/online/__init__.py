"""Problems solved again at each sampling instant."""
