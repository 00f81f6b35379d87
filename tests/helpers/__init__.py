"""Problems with known answers, random programs and their judges. The experiments use them too."""
