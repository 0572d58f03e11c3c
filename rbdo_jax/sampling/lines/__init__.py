"""Line sampling and directional sampling."""
