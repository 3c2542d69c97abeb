"""Every input format, each as a `Dataset`. `detect.open_dataset` recognises them."""
