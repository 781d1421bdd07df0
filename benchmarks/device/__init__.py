"""`make check-device`: whether emjax gives the CPU's answers on this machine's accelerator."""
