mosaic: {class: File, path: example/lights/field_1.tif}
dark: {class: File, path: example/dark.tif}
flat: {class: File, path: example/flat.tif}
pattern: RGGB
flags: [--dtype, float32]
