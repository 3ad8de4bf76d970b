import { quoteTemplate } from '../../../lib/go/template/template.ts';

const VARIABLE = /(\$\{[A-Za-z_]\w*\}|\$[A-Za-z_]\w*)/;

export function hasVariable(text: string): boolean {
  return VARIABLE.test(text);
}

/** Turns `$NAME` and `${NAME}` into a template. A bare `$name` that is unset stays as written, as in `robot$name`. */
export function variablesToTemplate(text: string): string {
  const pieces = text.split(VARIABLE).map((piece, at) => {
    if (at % 2 === 0) return quoteTemplate(piece);
    return piece.startsWith('${')
      ? `{{env "${piece.slice(2, -1)}"}}`
      : `{{default "${piece}" (env "${piece.slice(1)}")}}`;
  });
  return pieces.join('');
}
