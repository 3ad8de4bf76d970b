import { formatSize } from '../../lib/base/size.ts';
import type { DownloadStatus, StoredImage, UpstreamStatus } from '../../lib/control/api.ts';
import {
  describeCollection,
  describeQuota,
  hitRate,
  outagePullsOf,
  percent,
  savedBytes,
  storeNotes,
} from '../status/figures.ts';
import { SCRIPT, STYLE } from './assets.ts';
import { html, Markup } from './html.ts';
import { requestsPlot, storePlot } from './plots.ts';
import { exposure, lastCopiesOf, riskOf, type Snapshot } from './snapshot.ts';

const MAX_ROWS = 200;

/** Renders the whole page. The page's script fetches it again, and swaps the parts that are marked `data-live`. */
export function renderPage(snapshot: Snapshot, search: string): Markup {
  const { version, startedAt, store, upstreams, downloads } = snapshot.status;
  return html`<!doctype html>
<html lang="en">
<head>
  <meta charset="utf-8">
  <meta name="viewport" content="width=device-width, initial-scale=1">
  <title>Larder</title>
  <link rel="icon" href="data:,">
  <style>${new Markup(STYLE)}</style>
</head>
<body>
  <header>
    <h1>Larder</h1>
    <small id="about" data-live>${version}, started ${ago(startedAt, snapshot)}</small>
    <span id="stale" class="badge bad" role="status" hidden>No answer from the cache</span>
  </header>
  <main>
    <div id="overview" data-live>
      ${store.failure && html`<p class="alarm"><b>${store.failure.reason}</b> ${store.failure.message}</p>`}
      ${store.overCap && html`<p class="alarm"><b>OverCap</b> What must be kept is larger than the cap.</p>`}
      ${storeNotes(store).map((note) => html`<p><small>${note}</small></p>`)}
      <section class="tiles" aria-label="Summary">${tiles(snapshot)}</section>
      <div class="pair">${requestsPlot(snapshot)}${storePlot(snapshot)}</div>
      <div class="pair">
        ${list('Upstreams', upstreams.map(upstreamRow), 'None has been asked yet.')}
        ${list('Downloads', downloads.map(downloadRow), 'None in progress.')}
      </div>
    </div>
    <section class="card" aria-label="Images">
      <form role="search">
        <h2>Images</h2>
        <input type="search" name="q" value="${search}" placeholder="Search by name or digest" aria-label="Search images" autocomplete="off">
      </form>
      <div id="images" data-live>${imageTable(snapshot, search)}</div>
    </section>
  </main>
  <script type="module">${new Markup(SCRIPT)}</script>
</body>
</html>
`;
}

function tiles(snapshot: Snapshot): Markup[] {
  const { store, traffic } = snapshot.status;
  const tile = (title: string, figure: string | number, note: string, tone = ''): Markup =>
    html`<div class="card"><h2>${title}</h2><strong class="${tone}">${figure}</strong><small>${note}</small></div>`;
  const exposed = exposure(snapshot);
  const closed = snapshot.images.filter((image) => riskOf(image, snapshot)).length + (snapshot.hiddenAtRisk ?? 0);
  const atRisk = (exposed?.atRisk.length ?? 0) + closed;
  const { lastCollection: last, maxBytes, usedBytes } = store;
  const collected = last ? (last.error ? 'failed' : `freed ${formatSize(Math.max(0, last.bytesFreed))}`) : 'none yet';
  return [
    exposed
      ? tile(
          'Safe in an outage',
          `${exposed.inUse - atRisk} of ${exposed.inUse}`,
          'images in use or retained',
          atRisk ? 'bad' : 'good',
        )
      : tile('Safe in an outage', snapshot.images.length + (snapshot.hidden ?? 0) - closed, 'images stored whole'),
    tile(
      'Store',
      formatSize(usedBytes),
      maxBytes ? `${percent(usedBytes / maxBytes)} of ${formatSize(maxBytes)}` : 'no cap',
    ),
    tile('In outages', outagePullsOf(snapshot.status).toLocaleString('en'), 'pulls served while upstream failed'),
    tile('Hit rate', percent(hitRate(traffic)), `of ${(traffic.hits + traffic.misses).toLocaleString('en')} requests`),
    tile('Saved', formatSize(savedBytes(traffic)), `of ${formatSize(traffic.servedBytes)} served`),
    html`<div class="card" title="${describeCollection(last)}"><h2>Last collection</h2>
      <strong class="${last?.error && 'bad'}">${store.collecting ? 'running' : last ? ago(last.startedAt, snapshot) : '–'}</strong>
      <small>${collected}</small></div>`,
  ];
}

function list(title: string, rows: readonly Markup[], none: string): Markup {
  return html`<section class="card" aria-label="${title}"><h2>${title}</h2>
    ${rows.length > 0 ? html`<ul>${rows.slice(0, MAX_ROWS)}</ul>` : html`<p><small>${none}</small></p>`}</section>`;
}

function upstreamRow({ registry, failure, quota }: UpstreamStatus): Markup {
  return html`<li title="${failure?.message}"><code>${registry}</code><small>${describeQuota(quota)}</small>
    <span class="badge ${failure ? 'bad' : 'good'}">${failure?.reason ?? 'up'}</span></li>`;
}

function downloadRow({ repository, digest, receivedBytes, size }: DownloadStatus): Markup {
  return html`<li title="${digest}"><code>${repository}</code>
    <small>${formatSize(receivedBytes)}${size !== undefined && ` of ${formatSize(size)}`}</small>
    ${size ? html`<progress value="${receivedBytes}" max="${size}"></progress>` : html`<progress></progress>`}</li>`;
}

function imageTable(snapshot: Snapshot, search: string): Markup {
  const words = search.toLowerCase().split(/\s+/);
  const matches = (text: string): boolean => words.every((word) => text.toLowerCase().includes(word));
  const missing = exposure(snapshot)?.atRisk.filter(matches) ?? [];
  const isLast = (image: StoredImage): boolean => lastCopiesOf(image, snapshot) !== undefined;
  const stored = snapshot.images
    .filter(({ image, digest }) => matches(`${image} ${digest}`))
    .sort((a, b) => Number(isLast(b)) - Number(isLast(a)) || b.pulledAt.localeCompare(a.pulledAt));
  const rows = [...missing, ...stored]
    .slice(0, MAX_ROWS)
    .map((each) => (typeof each === 'string' ? missingRow(each) : imageRow(each, snapshot)));
  const found = missing.length + stored.length;
  const notes = [
    found === 0 && (search ? 'No image matches.' : 'No image is stored yet.'),
    found > MAX_ROWS && `The first ${MAX_ROWS} of ${found}. Search to see the others.`,
    !!snapshot.hidden && `Private images are hidden (${snapshot.hidden}). Open this page as localhost to see them.`,
  ];
  const heads = html`<tr><th>Image<th>Digest<th>Platforms<th class="number">Size<th class="number">Last used</tr>`;
  return html`${found > 0 && html`<table><thead>${heads}</thead><tbody>${rows}</tbody></table>`}
    ${notes.map((note) => note && html`<p><small>${note}</small></p>`)}`;
}

function imageRow(stored: StoredImage, snapshot: Snapshot): Markup {
  const { image, digest, platforms, size, pulledAt } = stored;
  const [copies, risk] = [lastCopiesOf(stored, snapshot), riskOf(stored, snapshot)];
  return html`<tr><td><code>${image}</code>${stored.private && html` <span class="badge">private</span>`}${copies !== undefined && html` <span class="badge" title="Upstream does not give it">last copy, in ${copies} ${copies === 1 ? 'store' : 'stores'}</span>`}${risk && html` <span class="badge bad" title="${risk}">at risk</span>`}
    <td title="${digest}"><code>${digest.split(':')[1]?.slice(0, 12)}</code><td>${platforms.join(', ')}
    <td class="number">${formatSize(size)}<td class="number" title="${pulledAt}">${ago(pulledAt, snapshot)}</tr>`;
}

function missingRow(image: string): Markup {
  return html`<tr><td><code>${image}</code> <span class="badge bad">at risk</span>
    <td colspan="4">In use, and not stored. <code>larder status</code> says why.</tr>`;
}

function ago(time: string, { at }: Snapshot): string {
  const minutes = Math.floor((Date.parse(at) - Date.parse(time)) / 60_000);
  if (minutes < 1) return 'just now';
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ago` : `${Math.floor(minutes / 1440)} days ago`;
}
