name: redpsm3d
display_name: redpsm3d
contributions:
  commands:
    - id: redpsm3d.read
      title: Open a redpsm3d result or a scan
      python_name: redpsm3d.results.viewer:napari_reader
  readers:
    - command: redpsm3d.read
      accepts_directories: true
      filename_patterns: ["*.zarr", "*.nxs", "*.nx", "*.h5", "*.hdf5", "*.txrm", "*.xtekct"]
