# @package _global_
# Detection: Schemes 1 to 4 at M = 64, P = 8.
defaults:
  - override /scheme: [spatial, angular, turbo, adaptive]

scheme:
  spatial: {detector: belief}
  angular: {detector: gain}
  turbo: {detector: belief}
  adaptive: {detector: belief}
trials: 8
panels: [pe]
