# A tag such as v0.1.0 builds the wheels and the images. Nothing is published until all of them have passed.
name: Release

on:
  push:
    tags: ["v[0-9]+.[0-9]+.[0-9]+"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {target: x86_64, runner: ubuntu-24.04}
          - {target: aarch64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          manylinux: "2_28"
          args: --release --out dist
      - name: Install the wheel, and hold its version to the tag
        run: |
          python -m venv "$RUNNER_TEMP/environment"
          "$RUNNER_TEMP/environment/bin/pip" install dist/*.whl pytest
          test "$("$RUNNER_TEMP/environment/bin/mlipd" --version)" = "mlipd ${GITHUB_REF_NAME#v}"
      # With CI set, the tests insist on reference data from outside the repository, and on a Vulkan device.
      - name: Run the main job, and hold this processor's kernels to the reference values
        working-directory: ${{ runner.temp }}
        run: |
          environment/bin/python "$GITHUB_WORKSPACE/tests/install/main_job.py"
          env -u CI environment/bin/python -m pytest "$GITHUB_WORKSPACE/tests/test_references.py"
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.target }}
          path: dist/*.whl
          if-no-files-found: error

  images:
    needs: wheels
    runs-on: ubuntu-24.04
    env:
      REGISTRY: ${{ vars.IMAGE_REGISTRY }}
    steps:
      - uses: actions/checkout@v4
      - name: Build both, and evaluate an atom in each with no network
        run: |
          printf '1\n\nCu 0 0 0\n' > "$RUNNER_TEMP/atom.xyz"
          for target in cpu cuda; do
            docker build --file deploy/Dockerfile --target "$target" --tag "mlipd:$target" .
            docker run --rm --network none --read-only --tmpfs /tmp --volume "$RUNNER_TEMP/atom.xyz:/atom.xyz:ro" \
              --env MLIPD_DEVICE=cpu "mlipd:$target" eval /atom.xyz --model 7net-0
          done
      - name: Push them
        if: vars.IMAGE_REGISTRY != ''
        env:
          USERNAME: ${{ secrets.IMAGE_REGISTRY_USERNAME }}
          PASSWORD: ${{ secrets.IMAGE_REGISTRY_PASSWORD }}
        run: |
          printenv PASSWORD | docker login --username "$USERNAME" --password-stdin "${REGISTRY%%/*}"
          for target in cpu cuda; do
            image="$REGISTRY/mlipd:${GITHUB_REF_NAME#v}-$target"
            docker tag "mlipd:$target" "$image"
            docker push "$image"
          done

  release:
    needs: images
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: wheel-*
          merge-multiple: true
      - name: Attach the wheels to a release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" ./*.whl --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes
