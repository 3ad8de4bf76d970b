# A tag such as v0.2.0 publishes the image and the chart under this repository's name in GitHub's registry,
# and attaches the chart and the npm package to a release.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - name: The tag is the package's version
        run: test "$GITHUB_REF_NAME" = "v$(jq -r .version package.json)"

  check:
    needs: version
    uses: ./.github/workflows/ci.yaml

  publish:
    needs: check
    runs-on: ubuntu-latest
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with: {node-version: 24}
      - uses: azure/setup-helm@v4
      - uses: docker/setup-buildx-action@v3
      - name: Log in
        run: |
          echo "IMAGE=ghcr.io/${GITHUB_REPOSITORY,,}" >>"$GITHUB_ENV"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
      - name: Image
        run: >-
          docker buildx build --push --platform linux/amd64,linux/arm64 --tag "$IMAGE:${GITHUB_REF_NAME#v}"
          --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      - name: Chart
        run: |
          sed -i "s|^  repository: larder$|  repository: $IMAGE|" charts/larder/values.yaml
          helm package charts/larder --destination "$RUNNER_TEMP"
          mv "$RUNNER_TEMP"/larder-*.tgz "$RUNNER_TEMP/chart-larder-${GITHUB_REF_NAME#v}.tgz"
          helm push "$RUNNER_TEMP"/chart-larder-*.tgz "oci://$IMAGE/charts"
      - name: Package
        run: make build && npm pack --pack-destination "$RUNNER_TEMP"
      - run: gh release create "$GITHUB_REF_NAME" --generate-notes "$RUNNER_TEMP"/*.tgz
