"""Speed, memory and accuracy studies. Run them through the Makefile, on an idle machine."""
