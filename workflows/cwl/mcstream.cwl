#!/usr/bin/env cwl-runner
cwlVersion: v1.2
class: CommandLineTool
label: Demosaic a Bayer mosaic with mcstream

hints:
  ResourceRequirement: {coresMin: 1, coresMax: 8, ramMin: 2048}

baseCommand: [mcstream, run, --json]
arguments:
  - --workers=$(runtime.cores)
  - --max-memory=$(runtime.ram)MiB
  - {position: 1, valueFrom: "--"}

inputs:
  mosaic:
    type: [File, Directory]
    doc: A file in any format that mcstream reads, a Zarr store, or a folder of frames.
    inputBinding: {position: 2}
  output_name:
    type: string
    default: rgb.ome.zarr
    doc: Its ending picks the format.
    inputBinding: {position: 3}
  pattern:
    type: string?
    doc: RGGB, GRBG, GBRG or BGGR. By default the file's own.
    inputBinding: {prefix: --pattern}
  method:
    type: string?
    inputBinding: {prefix: --method}
  dark:
    type: ["null", File, Directory]
    inputBinding: {prefix: --dark}
  flat:
    type: ["null", File, Directory]
    inputBinding: {prefix: --flat}
  flags:
    type: string[]?
    doc: Any other flags of `mcstream run`, a word each.
    inputBinding: {}

stdout: report.json

outputs:
  rgb:
    type: [File, Directory]
    outputBinding: {glob: $(inputs.output_name)}
  report:
    type: stdout

permanentFailCodes: [1, 2]
