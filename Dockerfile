# The same layout as `make image` gives without Docker, for any platform that Node and Distribution have.
FROM --platform=$BUILDPLATFORM node:24-trixie-slim AS build
WORKDIR /src
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY . .
RUN node scripts/build.ts

FROM --platform=$BUILDPLATFORM golang:1.26-trixie AS distribution
ARG TARGETARCH
COPY e2e/support/tools /tools
RUN GOARCH=$TARGETARCH LARDER_TOOLS=/out /tools registry

FROM node:24-trixie-slim AS node

FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=node /usr/local/bin/node /usr/local/bin/node
COPY --from=distribution /out/registry /usr/local/bin/registry
COPY --from=build /src/dist /app
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["node", "/app/larder.js"]
